"""Parses a text file's rows into numbers, a block of lines at a time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from neurobeat_streaming.readers.errors import ReadError, counted, refusal
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.sampled import cleaned
from neurobeat_streaming.readers.text.headings import Holds, heading_of
from neurobeat_streaming.readers.text.layout import Kind, Layout
from neurobeat_streaming.readers.text.lines import Lines
from neurobeat_streaming.readers.text.rows import RowParser
from neurobeat_streaming.readers.text.spool import Spool

NO_ROWS = "it holds no whole row of numbers. Check that it was saved whole."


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
        lines = islice(
            enumerate(chain.from_iterable(Lines(self.path, self.layout.separator)), start=1), self.layout.first, None
        )
        numbers = (number for number, line in lines if parser.row(line, number))
        return refusal(self.path, reason, next(islice(numbers, row, None), None))


def read_table(path: Path, layout: Layout, options: ReadOptions) -> Table:
    lines = Lines(path, layout.separator)
    parser, rows = RowParser(path, layout, options), Spool(len(layout.columns))
    before, skipped, blanks = 0, layout.first, 0
    for block in lines:
        values = parser.block(block[skipped:], before + skipped + 1)
        blanks += _inner_blanks(block[skipped:]) if len(values) < len(block) - skipped else 0
        rows.append(cleaned(values))
        before, skipped = before + len(block), 0
    if not len(rows):
        raise refusal(path, NO_ROWS)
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
