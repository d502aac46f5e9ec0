"""Writing files so that each is there whole or not at all.

CSV, and text in it that a spreadsheet must not run.
"""

import csv
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

from neurobeat_service.errors import UserError


def write_private(path: Path, content: bytes) -> None:
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    Path(file.name).replace(path)


def refuse_overwrite(inputs: Iterable[Path], results: Iterable[Path]) -> None:
    if clash := {os.path.realpath(path) for path in inputs} & {os.path.realpath(path) for path in results}:
        raise UserError(f"The results would overwrite the input {min(clash)}. Set another --out.")


@contextmanager
def staging(out: Path) -> Iterator[Path]:
    """A folder in which results wait to be moved into `out`. What the system will not do there is refused."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=out) as name:
            yield Path(name)
    except OSError as error:
        raise UserError(f"The results cannot be written to {out}: {error.strerror}. Set another --out.") from None


_SIGN = "[=+@\\-\uff1d\uff0b\uff20\uff0d]"
# A spreadsheet that expects another separator starts a new cell there, whatever the quotes say.
_FORMULA = re.compile(rf'^(?=\s*{_SIGN}|[\t\r])|(?<=[;\t\r\n])(?="?{_SIGN})')


def as_text(cell: str) -> str:
    return _FORMULA.sub("'", cell)


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    lines: list[str] = []
    safe = ([as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    # Python 3.11 quotes a cell with a carriage return only if lines end in one.
    csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n").writerows(safe)
    return "".join([f"{line[:-2]}\n" for line in lines])
