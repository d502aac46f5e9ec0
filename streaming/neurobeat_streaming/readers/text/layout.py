"""Works out from the first lines of a text file how its rows are laid out."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from neurobeat_streaming.readers.text.cells import SPACES, are_grouped, is_comment, is_number, number, split, tidied
from neurobeat_streaming.readers.text.stamps import dated, is_time_of_day

_JUDGED_ROWS = 600


class Kind(Enum):
    NUMBER = auto()
    TIME_OF_DAY = auto()
    DATE = auto()
    TEXT = auto()
    EMPTY = auto()


@dataclass(frozen=True)
class Column:
    kind: Kind
    heading: str
    grouped: bool
    example: str


@dataclass(frozen=True)
class Layout:
    """The rows start at the line with index `first`. Above them are `titles` lines that are not headings."""

    separator: str | None
    columns: list[Column]
    first: int
    titles: int


def layout_of(lines: Sequence[str]) -> Layout | None:
    """None if the lines are not mostly rows with a number in them."""
    filled = [line for line in _spread(lines, 2 * _JUDGED_ROWS) if tidied(line)]
    judged = [tidied(line) for line in filled if re.search(r"\d", line)]
    separator = _separator(judged, [line for line in map(tidied, lines[:50]) if line])
    rows = [split(line, separator) for line in judged]
    if not (rows := [row for row in rows if any(map(is_number, row))]) or len(rows) < len(judged) / 10:
        return None
    width = Counter(map(len, rows)).most_common(1)[0][0]
    cells = [list(column) for column in zip(*(row for row in rows if len(row) == width), strict=True)]
    kinds = [_kind(column) for column in cells]
    starts = (
        index for index, line in enumerate(lines) if tidied(line) and _fits(split(tidied(line), separator), kinds)
    )
    if Kind.NUMBER not in kinds or (first := next(starts, None)) is None:
        return None
    headings, titles = _headings(lines[:first], separator, kinds)
    described = zip(kinds, headings, cells, strict=True)
    columns = [Column(kind, heading, are_grouped(column), column[-1]) for kind, heading, column in described]
    return Layout(separator, columns, first, titles)


def _spread(lines: Sequence[str], count: int) -> list[str]:
    """A few runs of adjacent lines from all over, so that no long title or flat start decides alone."""
    if len(lines) <= count:
        return list(lines)
    starts = np.linspace(0, len(lines) - count // 8, 8).astype(int)
    return [line for start in starts for line in lines[start : start + count // 8]]


def _separator(lines: list[str], top: list[str]) -> str | None:
    for separator in "\t;|":
        if _mostly([separator in line for line in lines]):
            return separator
    whole = [split(line, None)[0] for line in lines]
    if _mostly([number(cell) is not None for cell in whole], 0.7) and not _are_pairs(lines, top):
        return None
    spaced = [split(line, SPACES) for line in lines]
    if _mostly([len(row) > 1 and not any(map(_has_separating_comma, row)) for row in spaced]):
        return SPACES
    return "," if _mostly(["," in line for line in lines]) else None


def _mostly(flags: list[bool], share: float = 0.5) -> bool:
    return sum(flags) > share * len(flags)


def _has_separating_comma(cell: str) -> bool:
    return "," in cell and not re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?|[\d:]+,\d{1,3}", cell)


def _are_pairs(lines: list[str], top: list[str]) -> bool:
    """Whether rows such as 12,812 or 1 812 are two numbers, and not one with a decimal comma or a thousands mark."""
    rows = [line.strip() for line in lines if number(line.strip()) is not None]
    if _mostly([bool(re.fullmatch(r"\S+ +\S+", row)) for row in rows], 0.98):
        return True
    if not rows or not all("," in row for row in rows):
        return False
    pairs = [re.fullmatch(r"(-?\d{1,15}),(\d{1,15}(?:\.\d+)?)", row) for row in rows]
    if not all(pairs):
        return False
    if any("." in row for row in rows):
        return True
    if any(pair[2].startswith("0") and len(pair[2]) > 1 for pair in pairs if pair):
        return False
    left, right = np.array([pair.groups() for pair in pairs if pair], float).T
    steps = np.diff(left)
    # The whole part of a decimal hardly moves while its digits jump about; a count or a time keeps rising.
    counts = _mostly(list(steps >= 0), 0.95) and _mostly(list(steps > 0), 0.3)
    both_smooth = _mostly(list(steps != 0), 0.3) and np.diff(right).std() < 0.7 * right.std()
    return bool(counts or both_smooth or any(map(_names_two_columns, top)))


def _names_two_columns(line: str) -> bool:
    names = split(line, ",")
    return len(names) == 2 and all(re.fullmatch(r"[A-Za-z]\S{2,}|[Rr]{2}", name) for name in names) and ", " not in line


def _kind(cells: list[str]) -> Kind:
    if not (filled := [cell for cell in cells if is_number(cell) or number(cell) is None]):
        return Kind.EMPTY
    for kind, test in ((Kind.NUMBER, is_number), (Kind.TIME_OF_DAY, is_time_of_day), (Kind.DATE, dated)):
        if _mostly([bool(test(cell)) for cell in filled]):
            return kind
    return Kind.TEXT


def _fits(row: list[str], kinds: list[Kind]) -> bool:
    """Whether this can be the first row. A heading row may leave its first cell empty, as pandas does."""
    if any(row[len(kinds) :]) or (len(kinds) > 1 and not row[0] and kinds[0] is Kind.NUMBER):
        return False
    cells = [*row, *[""] * len(kinds)][: len(kinds)]
    return all(_suits(cell, kind) for cell, kind in zip(cells, kinds, strict=True)) and (
        len(kinds) == 1 or any(map(is_number, cells))
    )


def _suits(cell: str, kind: Kind) -> bool:
    if kind is Kind.NUMBER:
        return number(cell) is not None and not cell.startswith("-" * 2) and cell != "-"
    return is_time_of_day(cell) or bool(dated(cell)) if kind in (Kind.TIME_OF_DAY, Kind.DATE) else True


def _headings(above: Sequence[str], separator: str | None, kinds: list[Kind]) -> tuple[list[str], int]:
    """The last line above the rows names the columns if it has as many cells; so do the last two, with units."""
    lines = [line for line in above if re.search(r"\w", line)]
    rows = [_heading_cells(line, separator, len(kinds)) for line in lines[-2:]]
    used = [rows[-1]] if rows and rows[-1] else []
    if used and len(rows) == 2 and rows[0] and all(map(_is_unit, used[0])):
        used.insert(0, rows[0])
    headings = [" ".join(row[index] for row in used).strip() for index in range(len(kinds))]
    return headings, sum(not is_comment(line) for line in lines[: len(lines) - len(used)])


def _heading_cells(line: str, separator: str | None, width: int) -> list[str]:
    line = tidied(line.lstrip("#%/ "))
    if separator == SPACES:
        line = re.sub(r" (?=[(\[])", "", line)
    cells = split(line, separator)
    return [*cells, *[""] * width][:width] if len(cells) >= width - 1 and not any(cells[width:]) else []


def _is_unit(cell: str) -> bool:
    return bool(re.fullmatch(r"[(\[].*[)\]]|m?s(ec)?|(milli)?seconds|[muµμ]?v|min|bpm|-?", cell, re.IGNORECASE))
