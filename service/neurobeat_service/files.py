"""Safe file output: atomic writes, and CSV that is protected against formula injection in spreadsheets."""

import csv
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

from neurobeat_service.errors import UserError

# The characters that start a formula, with their full-width forms.
_FORMULA_SIGN = "[=+@\\-\uff1d\uff0b\uff20\uff0d]"
# Matches the position before a formula. That can be inside a cell: a spreadsheet that expects another delimiter starts
# a new cell after a semicolon, a tab or a line break, whatever the quotes say.
_FORMULA_START = re.compile(rf'^(?=\s*{_FORMULA_SIGN}|[\t\r])|(?<=[;\t\r\n])(?="?{_FORMULA_SIGN})')


def write_private(path: Path, content: bytes) -> None:
    """Write a file atomically, with permissions for its owner only."""
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    Path(file.name).replace(path)


def refuse_overwrite(inputs: Iterable[Path], results: Iterable[Path]) -> None:
    """Raise a `UserError` if a result would be written over an input file."""
    input_paths = {os.path.realpath(path) for path in inputs}
    result_paths = {os.path.realpath(path) for path in results}
    if clashes := input_paths & result_paths:
        raise UserError(f"The results would overwrite the input {min(clashes)}. Set another --out.")


@contextmanager
def staging_folder(out: Path) -> Iterator[Path]:
    """Yield a temporary folder inside `out`, in which results are written before they are moved into place.

    An `OSError` in the block becomes a `UserError`.
    """
    try:
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=out) as name:
            yield Path(name)
    except OSError as error:
        raise UserError(f"The results cannot be written to {out}: {error.strerror}. Set another --out.") from None


def escape_formulas(cell: str) -> str:
    """Put an apostrophe before anything that a spreadsheet could run as a formula."""
    return _FORMULA_START.sub("'", cell)


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Format rows as CSV, with formulas escaped and a line feed after each row."""
    lines: list[str] = []
    escaped = ([escape_formulas(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    # Python 3.11 quotes a cell with a carriage return only if the line terminator has one. So the rows are written
    # with CRLF, which is then replaced.
    writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n")
    writer.writerows(escaped)
    return "".join([f"{line[:-2]}\n" for line in lines])
