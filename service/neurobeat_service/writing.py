"""Writing files so that each is there whole or not at all."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from neurobeat_service.errors import RefusalError


def write_private(path: Path, content: bytes) -> None:
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    Path(file.name).replace(path)


def spare(inputs: Iterable[Path], results: Iterable[Path]) -> None:
    if clash := {os.path.realpath(path) for path in inputs} & {os.path.realpath(path) for path in results}:
        raise RefusalError(f"The results would overwrite the input {min(clash)}. Set another --out.")


@contextmanager
def staging(out: Path) -> Iterator[Path]:
    """A folder in which results wait to be moved into `out`. What the system will not do there is refused."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=out) as name:
            yield Path(name)
    except OSError as error:
        raise RefusalError(f"The results cannot be written to {out}: {error.strerror}. Set another --out.") from None
