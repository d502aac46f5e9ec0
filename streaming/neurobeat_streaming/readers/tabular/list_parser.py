"""Turns lines into rows of numbers: with numpy where a block is regular, and line by line where it is not.

Parses a text file's rows into numbers, a block of lines at a time.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import ReadError, counted, read_error, shown
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import cleaned
from neurobeat_streaming.readers.tabular.blocks import Lines, SpillBuffer
from neurobeat_streaming.readers.tabular.cells import SPACES, Holds, heading_of, number, split, tidied
from neurobeat_streaming.readers.tabular.datetimes import Stamps
from neurobeat_streaming.readers.tabular.sniff import Column, Kind, Layout

NOT_A_BEAT = 1.0  # The value of a text cell that holds one of WFDB's labels for other marks.
LONGEST_FOOTER = 20

_OTHER_MARKS = frozenset("+~|[]!x()^=@*")
_FEWEST_HALVED = 200


class RowParser:
    """Text is allowed below the last row, and is an error between rows."""

    def __init__(self, path: Path, layout: Layout, options: ReadOptions) -> None:
        self._path, self._separator, self._columns = path, layout.separator, layout.columns
        self._stamps = [Stamps(column.date_spelling, options) for column in layout.columns]
        self._is_plain = all(column.kind is not Kind.STAMP for column in layout.columns)
        self._thousands = {mark for c in layout.columns if c.kind is Kind.NUMBER for mark in c.thousands}
        self._footer: list[ReadError] = []

    def notes(self) -> list[str]:
        return (
            [f"Passed over: {counted(len(self._footer), 'line')} at its end, not a whole row of numbers."]
            if self._footer
            else []
        )

    def block(self, lines: list[str], first_number: int) -> Floats:
        if self._is_plain and not self._footer:
            if (values := self._regular(lines)) is not None:
                return values
            if len(lines) >= _FEWEST_HALVED:
                # Halving keeps one odd line from slowing the whole block.
                half = len(lines) // 2
                return np.vstack(
                    [self.block(lines[:half], first_number), self.block(lines[half:], first_number + half)]
                )
        rows = [row for offset, line in enumerate(lines) if (row := self.row(line, first_number + offset))]
        return np.array(rows, np.float64).reshape(-1, len(self._columns))

    def row(self, line: str, line_number: int) -> list[float] | None:
        if not (line := tidied(line)):
            return None
        cells = split(line, self._separator)
        if len(self._columns) == 1 and len(cells) == 1:
            cells[0] = cells[0].rstrip(",;")
        values = [self._value(index, cell) for index, cell in enumerate(self._padded(cells))]
        if fault := self._fault(cells, values):
            if not self._repeats_heading(cells):
                self._footer.append(read_error(self._path, fault, line_number))
            if len(self._footer) > LONGEST_FOOTER:
                raise self._footer[0]
            return None
        if self._footer:
            raise self._footer[0]
        return [value for value in values if value is not None]

    def _regular(self, lines: list[str]) -> Floats | None:
        text = "\n".join(lines)
        if not text.strip():
            return np.empty((0, len(self._columns)))
        if any(mark in text for mark in self._thousands - {self._separator}):
            return None
        if self._separator != "," and "," in text:
            lines = text.replace(",", ".").split("\n")
        converters: dict[int | str, Callable[[str], float]] = {
            index: _label for index, column in enumerate(self._columns) if column.kind is not Kind.NUMBER
        }
        if converters and any(mark in text for mark in "#%/"):
            return None
        delimiter = None if self._separator in (None, SPACES) else self._separator
        try:
            values = np.loadtxt(
                lines, delimiter=delimiter, converters=converters, comments=None, quotechar='"', ndmin=2
            )
        except ValueError:
            return None
        # An unclosed quote would swallow lines.
        is_whole = '"' not in text or len(values) == sum(map(bool, lines))
        return values if is_whole and values.shape[1] == len(self._columns) else None

    def _padded(self, cells: list[str]) -> list[str]:
        return (cells + [""] * len(self._columns))[: len(self._columns)]

    def _value(self, index: int, cell: str) -> float | None:
        column = self._columns[index]
        if column.kind is Kind.NUMBER:
            return number(cell, column.thousands)
        if column.kind is Kind.STAMP:
            return self._stamps[index].seconds(cell) if cell else math.nan
        return _label(cell)

    def _fault(self, cells: list[str], values: list[float | None]) -> str | None:
        if None in values:
            index = values.index(None)
            kind = "a number" if self._columns[index].kind is Kind.NUMBER else "a time"
            return f"{shown(cells[index])}{_place(self._columns, index)} is not {kind}. Fix it or remove the line."
        # A note beside a row does no harm, but a further number or a lost one may have moved the others.
        lacks = any(column.kind is Kind.NUMBER for column in self._columns[len(cells) :])
        if lacks or any(cell and number(cell) is not None for cell in cells[len(self._columns) :]):
            return wrong_width(cells, len(self._columns))
        return None

    def _repeats_heading(self, cells: list[str]) -> bool:
        """As when files have been joined end to end."""
        pairs = zip(self._padded(cells), self._columns, strict=True)
        return all(column.heading == cell or column.heading.startswith(f"{cell} ") for cell, column in pairs)


def wrong_width(cells: list[str], width: int) -> str:
    return f"it has {counted(len(cells), 'cell')} where other rows have {width}. Fix the line."


def _label(cell: str) -> float:
    return NOT_A_BEAT if cell.strip() in _OTHER_MARKS else 0.0


def _place(columns: list[Column], index: int) -> str:
    return f" in column {index + 1}" if len(columns) > 1 else ""


NO_ROWS = "it holds no whole row of numbers. Check that it was saved whole."


@dataclass(frozen=True)
class Table:
    """Clock times are held as seconds, and a missing value as NaN."""

    path: Path
    layout: Layout
    rows: SpillBuffer
    notes: list[str]
    blank_lines: int  # Between rows.

    def refusal_at(self, row: int, reason: str) -> ReadError:
        """Line numbers are found again when needed, which spares a column of them."""
        parser = RowParser(self.path, self.layout, ReadOptions())
        lines = islice(
            enumerate(chain.from_iterable(Lines(self.path, self.layout.separator)), start=1), self.layout.first, None
        )
        numbers = (number for number, line in lines if parser.row(line, number))
        return read_error(self.path, reason, next(islice(numbers, row, None), None))


def read_table(path: Path, layout: Layout, options: ReadOptions) -> Table:
    lines = Lines(path, layout.separator)
    parser, rows = RowParser(path, layout, options), SpillBuffer(len(layout.columns))
    before, skipped, blanks = 0, layout.first, 0
    for block in lines:
        values = parser.block(block[skipped:], before + skipped + 1)
        blanks += _inner_blanks(block[skipped:]) if len(values) < len(block) - skipped else 0
        rows.append(cleaned(values))
        before, skipped = before + len(block), 0
    if not len(rows):
        raise read_error(path, NO_ROWS)
    return Table(path, layout, rows, [*_top_notes(layout), *parser.notes(), *lines.notes], blanks)


def _inner_blanks(lines: list[str]) -> int:
    return len(re.findall(r"\n(?=[ \t]*\n)", "\n".join(lines).strip()))


def _top_notes(layout: Layout) -> Iterator[str]:
    if layout.titles:
        yield f"Passed over: {counted(layout.titles, 'line')} of text at its top."
    for number, column in enumerate(layout.columns, start=1):
        heading = heading_of(column.heading)
        if column.kind is Kind.NUMBER and heading.name and heading.holds is Holds.UNKNOWN:
            yield f"The heading of column {number} is not a known name, and went unused."
