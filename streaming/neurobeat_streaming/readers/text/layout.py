"""Works out from the first lines of a text file how its rows are laid out."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from neurobeat_streaming.readers.text.cells import SPACES, is_number, number, split, thousands_marks, tidied
from neurobeat_streaming.readers.text.separators import mostly, separator_of
from neurobeat_streaming.readers.text.stamps import date_spelling, is_stamp

_RUNS, _RUN_LINES = 8, 150
_PANDAS_HEADING = ["", *map(str, range(8))]  # Its start is also an empty line as a spreadsheet saves it.


class Kind(Enum):
    NUMBER = auto()
    STAMP = auto()
    TEXT = auto()
    EMPTY = auto()


@dataclass(frozen=True)
class Column:
    kind: Kind
    heading: str
    thousands: str
    date_spelling: str | None
    example: str


@dataclass(frozen=True)
class Layout:
    """The rows start at the line with index `first`. Above them are `titles` lines that are not headings."""

    separator: str | None
    columns: list[Column]
    first: int
    titles: int


def layout_of(lines: Sequence[str]) -> Layout | None:
    """None if the lines are not rows with a number in them."""
    judged = [line for line in map(tidied, _spread(lines)) if re.search(r"\d", line)]
    separator = separator_of(judged, [tidied(line) for line in lines[:50]])
    rows = [row for row in (split(line, separator) for line in judged) if any(map(is_number, row))]
    if len(rows) <= len(judged) / 10:
        return None
    width = Counter(map(len, rows)).most_common(1)[0][0]
    cells = [list(column) for column in zip(*(row for row in rows if len(row) == width), strict=True)]
    kinds = [_kind(column) for column in cells]
    starts = (index for index, line in enumerate(map(tidied, lines)) if line and _fits(split(line, separator), kinds))
    if Kind.NUMBER not in kinds or (first := next(starts, None)) is None:
        return None
    headings, titles = _headings(lines[:first], separator, width)
    return Layout(separator, list(map(_column, kinds, headings, cells)), first, titles)


def _spread(lines: Sequence[str]) -> list[str]:
    """A few runs of adjacent lines from all over, so that no long title or flat start decides alone."""
    if len(lines) <= _RUNS * _RUN_LINES:
        return list(lines)
    starts = np.linspace(0, len(lines) - _RUN_LINES, _RUNS).astype(int)
    return [line for start in starts for line in lines[start : start + _RUN_LINES]]


def _kind(cells: list[str]) -> Kind:
    if not (filled := [cell for cell in cells if is_number(cell) or number(cell) is None]):
        return Kind.EMPTY
    if mostly(map(is_number, filled)):
        return Kind.NUMBER
    return Kind.STAMP if mostly(map(is_stamp, filled)) else Kind.TEXT


def _column(kind: Kind, heading: str, cells: list[str]) -> Column:
    spelling = date_spelling(cells) if kind is Kind.STAMP else None
    return Column(kind, heading, thousands_marks(cells), spelling, cells[len(cells) // 2])


def _fits(row: list[str], kinds: list[Kind]) -> bool:
    """Whether this is the first row, even a faulty one: only lines that are plainly no row are passed over."""
    cells = list(zip(row, kinds, strict=False))
    numbers = [cell for cell, kind in cells if kind is Kind.NUMBER]
    if any(row[len(kinds) :]) or len(numbers) < kinds.count(Kind.NUMBER) or row == _PANDAS_HEADING[: len(row)]:
        return False
    if len(kinds) == 1:
        return number(row[0]) is not None and row[0] not in ("-", "--")
    if any(kind is Kind.STAMP and is_stamp(cell) for cell, kind in cells):
        return True
    has_words = any(number(cell) is None and not re.match(r"\W*\d", cell) for cell in numbers)
    return Kind.STAMP not in kinds and any(map(is_number, numbers)) and not has_words


def _headings(above: Sequence[str], separator: str | None, width: int) -> tuple[list[str], int]:
    """The last line above the rows names the columns if it has as many cells; so do the last two, with units."""
    lines = [line for line in above if re.search(r"\w", line)]
    rows = [_heading_cells(line, separator, width) for line in lines[-2:]]
    used = [rows[-1]] if rows and rows[-1] else []
    if used and len(rows) == 2 and rows[0] and all(map(_is_unit, used[0])):
        used.insert(0, rows[0])
    headings = [" ".join(row[index] for row in used).strip() for index in range(width)]
    return headings, sum(bool(tidied(line)) for line in lines[: len(lines) - len(used)])


def _heading_cells(line: str, separator: str | None, width: int) -> list[str]:
    line = tidied(line.lstrip("#%/ "))
    if separator == SPACES:
        line = re.sub(r" (?=[(\[])", "", line)
    cells = split(line, separator)
    if len(cells) < width - 1 or any(cells[width:]) or any(is_number(cell) and len(cell) > 1 for cell in cells):
        return []
    return [*cells, ""][:width]


def _is_unit(cell: str) -> bool:
    return bool(re.fullmatch(r"[(\[].*[)\]]|m?s(ec)?|(milli)?seconds|[muµμ]?v|min|bpm|-?", cell, re.IGNORECASE))
