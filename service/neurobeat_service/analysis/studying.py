"""The studies of a recording, as files."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from neurobeat_service.analysis.forking import process_pool
from neurobeat_service.studies import drawing
from neurobeat_service.studies.catalogue import drafted, finished
from neurobeat_service.studies.drafts import Inquiry
from neurobeat_service.studies.findings import Study
from neurobeat_service.studies.requests import TITLES

FOLDER = "studies"
_RECORD = ".written.json"


class Studying:
    """Figures are drawn in another process, which loads matplotlib while this one loads its kernels."""

    def __init__(self) -> None:
        self._pool = process_pool(1)
        self._pool.submit(drawing.warm_up)

    def start(self, inquiry: Inquiry) -> Iterator[Study]:
        """Returns once the tables are made. Going through the studies waits for their figures."""
        begun = []
        for name in TITLES:
            draft = drafted(name, inquiry)
            begun.append((name, draft, self._pool.map(drawing.draw, draft.charts)))
        return (finished(*parts) for parts in begun)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def write_studies(folder: Path, studies: Sequence[Study]) -> None:
    """With a record of the files' names, by which a later run tells them from the user's own."""
    texts = {f"{study.name}-{table.name}.csv": table.as_csv() for study in studies for table in study.tables}
    texts |= {f"{study.name}-{figure.name}.svg": figure.svg for study in studies for figure in study.figures}
    if texts:
        folder.mkdir()
        for name, text in (texts | {_RECORD: json.dumps({"version": 1, "files": list(texts)})}).items():
            (folder / name).write_text(text, encoding="utf-8", errors="replace", newline="")


def written_earlier(folder: Path) -> list[Path]:
    try:
        names = [_RECORD, *json.loads((folder / _RECORD).read_bytes())["files"]]
        return [path for path in folder.iterdir() if path.name in names]
    except (OSError, ValueError, LookupError, TypeError):
        return []
