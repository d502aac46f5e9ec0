"""Works out from the first lines of a text file how its rows are laid out.

Tells a table of signals from a list of beats or one bare column, by its headings.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.channels import is_ecg, split_label, unit_of
from neurobeat_streaming.readers.labels import name_of
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.tabular.blocks import Lines
from neurobeat_streaming.readers.tabular.cells import (
    SPACES,
    Holds,
    heading_of,
    is_number,
    is_signal,
    mostly,
    number,
    separator_of,
    split,
    thousands_marks,
    tidied,
)
from neurobeat_streaming.readers.tabular.datetimes import date_spelling, is_date, is_stamp, with_time
from neurobeat_streaming.readers.tabular.time_axis import is_time_label

_RUNS, _RUN_LINES, _SHORTEST_RUN = 8, 150, 20
_RUN_CHARACTERS = 1500
_UNIT = re.compile(
    r"[(\[].*[)\]]|m?s(ec)?|(milli)?seconds|[muµμ]?v|min|days?|bpm|-|%|°c|a\.?u\.?|units?|mm[ _]?hg|kpa|cm ?h2o"
    r"|\w*/(min|s)|[dmy]{2,4}[-/.].*|hh?:mm.*",
    re.IGNORECASE,
)
_SIGNALS = {Holds.ECG, Holds.OTHER_SIGNAL, Holds.RR}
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


def layout_of(lines: Sequence[str], dates: str | None) -> Layout | None:
    """None if the lines are not rows with a number in them."""
    judged = [line for line in map(tidied, _spread(lines)) if re.search(r"\d", line)]
    separator = separator_of(judged, [tidied(line) for line in lines[:50]])
    rows = [row for row in (split(line, separator) for line in judged) if any(map(is_number, row)) or _is_dated(row)]
    if len(rows) <= len(judged) / 10:
        return None
    width = Counter(map(len, rows)).most_common(1)[0][0]
    heading, headed = _time_heading(lines, separator)
    if headed > width:
        # Spreadsheets leave out the empty cells at the end of a row.
        width, rows = headed, [_padded(row, headed) for row in rows]
    cells = [list(column) for column in zip(*(row for row in rows if len(row) == width), strict=True)]
    kinds = [_kind(column) for column in cells]
    starts = (
        index
        for index, line in enumerate(map(tidied, lines))
        if line and _fits(_padded(split(line, separator), headed), kinds)
    )
    if (Kind.NUMBER not in kinds and (Kind.STAMP not in kinds or not headed)) or (first := next(starts, None)) is None:
        return None
    if headed == width:
        # Below such a heading, a line with numbers is a row, even a faulty one.
        first = next(
            (at for at in range(heading + 1, first) if any(map(is_number, split(lines[at], separator)))), first
        )
    headings, titles = _headings(lines[:first], separator, width)
    headings = _over_split_stamp(headings, kinds, cells)
    return Layout(separator, [_column(*one, dates) for one in zip(kinds, headings, cells, strict=True)], first, titles)


def _over_split_stamp(headings: list[str], kinds: list[Kind], cells: list[list[str]]) -> list[str]:
    """Where the separator also parts a date from its time, one heading stands for both."""
    if headings[-1] or kinds[-1] is Kind.EMPTY:
        return headings
    for at, following in enumerate(headings[1:-1]):
        is_pair = kinds[at + 1] is Kind.STAMP and is_date(cells[at][len(cells[at]) // 2])
        if is_pair and not is_time_label(split_label(following)[0]):
            return [*headings[: at + 1], "time", *headings[at + 1 : -1]]
    return headings


def _is_dated(row: list[str]) -> bool:
    return len(row) > 1 and is_stamp(row[0])


def _time_heading(lines: Sequence[str], separator: str | None) -> tuple[int, int]:
    """The index of a line of headings that starts with one for the time, and their number."""
    starts = [at for at, line in enumerate(lines[:50]) if re.match(r"(?i)\W*(date)? ?time", line)]
    rows = {at: split(tidied(lines[at]), separator) for at in starts if separator not in (None, SPACES)}
    widths = [(at, len(row)) for at, row in rows.items() if all(cell[:1].isalpha() for cell in row)]
    return max(widths, key=lambda found: found[1], default=(0, 0))


def _padded(row: list[str], width: int) -> list[str]:
    return row + [""] * (width - len(row))


def _spread(lines: Sequence[str]) -> list[str]:
    """A few runs of adjacent lines from all over, so that no long title or flat start decides alone."""
    run = min(max(_RUN_CHARACTERS * len(lines) // (sum(map(len, lines)) + 1), _SHORTEST_RUN), _RUN_LINES)
    if len(lines) <= _RUNS * run:
        return list(lines)
    starts = np.linspace(0, len(lines) - run, _RUNS).astype(int)
    return [line for start in starts for line in lines[start : start + run]]


def _kind(cells: list[str]) -> Kind:
    if not (filled := [cell for cell in cells if is_number(cell) or number(cell) is None]):
        return Kind.EMPTY
    if mostly(map(is_number, filled)):
        return Kind.NUMBER
    return Kind.STAMP if mostly(map(is_stamp, filled)) else Kind.TEXT


def _column(kind: Kind, heading: str, cells: list[str], dates: str | None) -> Column:
    spelling = date_spelling(cells, dates) if kind is Kind.STAMP else None
    filled = [cell for cell in cells if _is_value(cell)] or list(filter(None, cells)) or [""]
    return Column(kind, heading, thousands_marks(cells), spelling, filled[len(filled) // 2])


def _is_value(cell: str) -> bool:
    return (value := number(cell)) is None or value > 0


def _fits(row: list[str], kinds: list[Kind]) -> bool:
    """Whether this is the first row, even a faulty one: only lines that are plainly no row are passed over."""
    cells = list(zip(row, kinds, strict=False))
    numbers = [cell for cell, kind in cells if kind is Kind.NUMBER]
    if any(row[len(kinds) :]) or len(numbers) < kinds.count(Kind.NUMBER) or row == _PANDAS_HEADING[: len(row)]:
        return False
    if len(kinds) == 1:
        return number(row[0]) is not None and row[0] not in ("-", "--", "---")
    if any(kind is Kind.STAMP and is_stamp(with_time(cell)) for cell, kind in cells):
        return True
    has_words = any(number(cell) is None and not re.match(r"\W*\d", cell) for cell in numbers)
    return Kind.STAMP not in kinds and any(map(is_number, numbers)) and not has_words


def _headings(above: Sequence[str], separator: str | None, width: int) -> tuple[list[str], int]:
    """The last line above the rows names the columns if it has as many cells; so do the last two, with units."""
    lines = [line for line in above if re.search(r"\w", line)]
    while len(lines) > 1 and not tidied(lines[-1]) and not _is_split(lines[-1], separator):
        lines.pop()  # A comment below the headings.
    rows = [_heading_cells(line, separator, width) for line in lines[-2:]]
    used = [rows[-1]] if rows and rows[-1] else []
    if used and len(rows) == 2 and rows[0] and _are_units(*rows):
        used = [rows[0], [f"[{cell}]" if cell[:1] not in "([" else cell for cell in used[0]]]
    headings = [" ".join(row[index] for row in used).strip() for index in range(width)]
    return headings, sum(bool(tidied(line)) for line in lines[: len(lines) - len(used)])


def _heading_cells(line: str, separator: str | None, width: int) -> list[str]:
    line = tidied(re.sub(r" #(?=['\"]?[,;\t])", " number", line.lstrip("#%/ ")))
    if separator == SPACES:
        line = re.sub(r" (?=[(\[])", "", line)
    cells = split(line, separator)
    if len(cells) < width - 1 or any(cells[width:]) or any(is_number(cell) and len(cell) > 1 for cell in cells):
        return []
    return [*cells, ""][:width]


def _is_split(line: str, separator: str | None) -> bool:
    return separator in (None, SPACES) or str(separator) in line


def _are_units(above: list[str], cells: list[str]) -> bool:
    """Most are units that we know, or they name nothing while a full line above them names a signal."""
    named_above, named = ({heading_of(cell).holds for cell in row if not _is_unit(cell)} for row in (above, cells))
    is_below_names = len(above) > 1 and all(above) and named_above & _SIGNALS and not named & {*_SIGNALS, Holds.TIMES}
    return mostly(map(_is_unit, filter(None, cells))) or bool(is_below_names)


def _is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


_MOST_IN_A_LIST = 32
_BREATHS_A_MINUTE = (3, 180)  # RR in neither s nor ms.


def first_lines(path: Path, options: ReadOptions) -> tuple[list[str], Layout | None]:
    lines = next(iter(Lines(path)), [])
    return lines, layout_of(lines, options.dates)


def is_table(layout: Layout, options: ReadOptions) -> bool:
    """False also where only the values can tell."""
    columns = {column.heading or str(index + 1): column for index, column in enumerate(layout.columns)}
    names = {heading: name_of(split_label(heading)[0], options) or "" for heading in columns}
    signals = [
        names[heading] for heading in columns if is_signal(heading, options) and names[heading] not in ("rr", "beats")
    ]
    if len(layout.columns) > _MOST_IN_A_LIST or all(column.kind is not Kind.NUMBER for column in layout.columns):
        return True
    if any(map(is_ecg, signals)):
        return len(layout.columns) > 1
    if "datetime" in _labels(layout) and any(unit_of(name) == "mmHg" for name in signals):
        return True
    if any(_is_rr(options.name_for(heading) or heading, column) for heading, column in columns.items()):
        return False
    is_export = len(columns) > 1 and not {"datetime", "elapsed_s"}.isdisjoint(_labels(layout))
    return bool(signals) or is_export


def _labels(layout: Layout) -> list[str]:
    return [split_label(column.heading)[0].casefold() for column in layout.columns]


def _is_rr(heading: str, column: Column) -> bool:
    """ICM+ heads its breathing rate RR."""
    value = number(column.example, column.thousands) or 0
    is_breathing = value <= 0 or _BREATHS_A_MINUTE[0] < value < _BREATHS_A_MINUTE[1]
    return heading_of(heading).holds is Holds.RR and column.kind is Kind.NUMBER and not is_breathing
