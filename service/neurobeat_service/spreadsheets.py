"""CSV, and text in it that a spreadsheet must not run."""

import csv
import re
from collections.abc import Iterable, Sequence
from types import SimpleNamespace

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
