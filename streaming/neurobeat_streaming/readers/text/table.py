"""Parses a text file's rows into numbers, a block of lines at a time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from neurobeat_streaming.readers.errors import ReadError, counted, quoted, refusal
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.text.headings import Holds, heading_of
from neurobeat_streaming.readers.text.layout import Kind, Layout, layout_of
from neurobeat_streaming.readers.text.lines import Lines
from neurobeat_streaming.readers.text.rows import RowParser
from neurobeat_streaming.readers.text.spool import Spool

_MOST_COLUMNS = 32
_INVALID = -99999  # As ICM+ writes it.
_ABSURD = 1e30
_EXPECTED = "Name an ECG column, an RR list or a WFDB record."


@dataclass(frozen=True)
class Table:
    """Clock times are held as seconds, and a missing value as NaN."""

    path: Path
    layout: Layout
    rows: Spool
    notes: list[str]
    blank_lines: int  # Between rows.

    def refusal_at(self, row: int, reason: str) -> ReadError:
        """Line numbers are found again when needed, which spares a column of them."""
        parser = RowParser(self.path, self.layout, ReadOptions())
        lines = islice(enumerate(chain.from_iterable(Lines(self.path)), start=1), self.layout.first, None)
        numbers = (number for number, line in lines if parser.row(line, number))
        return refusal(self.path, reason, next(islice(numbers, row, None), None))


def read_table(path: Path, options: ReadOptions) -> Table:
    lines = Lines(path)
    layout = _checked_layout(path, next(iter(lines), []))
    parser, rows = RowParser(path, layout, options), Spool(len(layout.columns))
    before, skipped, blanks = 0, layout.first, 0
    for block in lines:
        values = parser.block(block[skipped:], before + skipped + 1)
        blanks += _inner_blanks(block[skipped:]) if len(values) < len(block) - skipped else 0
        rows.append(np.where((values == _INVALID) | (np.abs(values) > _ABSURD), np.nan, values))
        before, skipped = before + len(block), 0
    if not len(rows):
        raise refusal(path, f"it holds no whole row of numbers. {_EXPECTED}")
    return Table(path, layout, rows, [*_top_notes(layout), *parser.notes(), *lines.notes], blanks)


def _inner_blanks(lines: list[str]) -> int:
    return len(re.findall(r"\n(?=[ \t]*\n)", "\n".join(lines).strip()))


def _top_notes(layout: Layout) -> Iterator[str]:
    if layout.titles:
        yield f"Passed over: {counted(layout.titles, 'line')} of text at its top."
    for column in layout.columns:
        heading = heading_of(column.heading)
        if column.kind is Kind.NUMBER and heading.name and heading.holds is Holds.UNKNOWN:
            yield f"The heading {quoted(column.heading)} is not a known name, and went unused."


def _checked_layout(path: Path, lines: list[str]) -> Layout:
    layout = layout_of(lines)
    if layout is None:
        raise refusal(path, f"it holds no rows of numbers. {_EXPECTED}")
    headings = [column.heading.casefold() for column in layout.columns]
    if headings[0] == "datetime" and not any(re.match("rr|ibi|nn", heading) for heading in headings):
        raise refusal(path, "ICM+ text exports are not read yet. Save the ECG column alone, and give --rate.")
    if len(headings) > _MOST_COLUMNS:
        raise refusal(path, f"it is a table of {len(headings)} columns, which is not read. {_EXPECTED}")
    return layout
