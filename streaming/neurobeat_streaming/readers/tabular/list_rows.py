"""The row format of lists: RR intervals, beat times or one column of ECG.

Every column is parsed, because only the values can show what each one holds. The bulk parser is NumPy's, so that
reading a list does not load Arrow.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from io import StringIO
from itertools import islice
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import ReadError, format_count, quote_cell, read_error
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import mask_invalid
from neurobeat_streaming.readers.tabular.blocks import SpillBuffer, split_lines
from neurobeat_streaming.readers.tabular.cells import (
    WHITESPACE,
    ColumnContent,
    clean_line,
    pad_row,
    parse_heading,
    parse_number,
    split_cells,
)
from neurobeat_streaming.readers.tabular.datetimes import TimestampParser
from neurobeat_streaming.readers.tabular.parser import (
    NO_ROWS_REASON,
    BulkRows,
    RowFormat,
    TextParser,
    wrong_width_reason,
)
from neurobeat_streaming.readers.tabular.sniff import ColumnType, TextLayout, last_lines, read_list_blocks

NOT_A_BEAT = 1.0  # The value of a text cell that holds one of WFDB's non-beat annotation codes.

_NON_BEAT_CODES = frozenset("+~|[]!x()^=@*")


@dataclass(frozen=True)
class ParsedList:
    """All the rows of a list file, as numbers."""

    path: Path
    layout: TextLayout
    rows: SpillBuffer  # A timestamp is held in seconds, and a missing value as NaN.
    notes: list[str]
    blank_lines: int  # Only those between rows.

    def error_at(self, row: int, reason: str) -> ReadError:
        """Make an error that names a row's line. The file is read again for this, so no line numbers are stored."""
        row_format = ListFormat(self.path, self.layout, ReadOptions())
        blocks = read_list_blocks(self.path)
        lines = (line for block in blocks for line in split_lines(block.removesuffix(b"\n") + b"\n"))
        numbered_lines = islice(enumerate(lines, start=1), self.layout.header_lines, None)
        row_lines = (line_number for line_number, line in numbered_lines if row_format.parse_row(line, line_number))
        return read_error(self.path, reason, next(islice(row_lines, row, None), None))


def read_list(path: Path, layout: TextLayout, options: ReadOptions) -> ParsedList:
    """Parse every column of a list file."""
    row_format = ListFormat(path, layout, options)
    parser = TextParser(row_format)
    rows = SpillBuffer(len(layout.columns))
    for values in parser.parse(read_list_blocks(path)):
        rows.append(mask_invalid(values))
    if not len(rows):
        raise read_error(path, NO_ROWS_REASON)
    notes = [*layout.title_notes(), *_unknown_heading_notes(layout), *parser.notes()]
    return ParsedList(path, layout, rows, notes, row_format.blank_lines)


class ListFormat(RowFormat[Floats]):
    """Gives one number for each cell. Text is allowed below the last row, and is an error between rows."""

    max_slow_bytes = 1024
    truncated_note = "Its last line looks cut off and was left out."

    def __init__(self, path: Path, layout: TextLayout, options: ReadOptions) -> None:
        super().__init__(layout.delimiter, layout.header_lines)
        self.blank_lines = 0
        self._path = path
        self._columns = layout.columns
        self._timestamp_parsers = [TimestampParser(column.date_format, options) for column in layout.columns]
        self._has_timestamps = any(column.type is ColumnType.TIMESTAMP for column in layout.columns)
        number_columns = [column for column in layout.columns if column.type is ColumnType.NUMBER]
        self._thousands_marks = {mark for column in number_columns for mark in column.thousands} - {layout.delimiter}
        self._converters: dict[int | str, Callable[[str], float]] = {
            index: _parse_label for index, column in enumerate(layout.columns) if column.type is not ColumnType.NUMBER
        }

    def parse_bulk(self, text: bytes) -> BulkRows[Floats] | None:
        """Parse plain rows with `numpy.loadtxt`."""
        if self._has_timestamps:
            return None
        content = text.decode(errors="replace")
        if content.isspace():
            return BulkRows(np.empty((0, len(self._columns))), content.count("\n"))
        if any(mark in content for mark in self._thousands_marks):
            return None
        if self._converters and any(mark in content for mark in "#%/"):
            return None  # A comment could pass for a label.
        if self.delimiter != ",":
            content = content.replace(",", ".")
        lines = StringIO(content)  # This splits lazily, so a failed attempt stops at the first odd line.
        delimiter = None if self.delimiter == WHITESPACE else self.delimiter
        try:
            values = np.loadtxt(
                lines, delimiter=delimiter, converters=self._converters, comments=None, quotechar='"', ndmin=2
            )
        except ValueError:
            return None
        # An unclosed quote would swallow lines.
        has_lost_lines = '"' in content and len(values) != sum(map(bool, content.split("\n")))
        if has_lost_lines or values.shape[1] != len(self._columns):
            return None
        return BulkRows(values, content.count("\n"))

    def parse_lines(self, lines: list[str], first_line_number: int) -> Floats | None:
        """Parse each line with `parse_row`."""
        rows = list(filter(None, map(self.parse_row, lines, range(first_line_number, first_line_number + len(lines)))))
        return np.array(rows, np.float64) if rows else None

    def parse_row(self, line: str, line_number: int) -> list[float] | None:
        """Return the values of a line, or None if it is not a row."""
        line = clean_line(line)
        if not line:
            return None
        width = len(self._columns)
        cells = split_cells(line, self.delimiter)
        if width == 1 and len(cells) == 1:
            cells[0] = cells[0].rstrip(",;")
        padded = pad_row(cells, width)[:width]
        values = [self._parse_cell(index, cell) for index, cell in enumerate(padded)]
        if fault := self._find_fault(cells, values):
            if not self._is_repeated_heading(padded):
                self.footer.add(read_error(self._path, fault, line_number))
            return None
        self.footer.check_empty()
        return [value for value in values if value is not None]

    def reference_lines(self, header: bytes, text: bytes) -> list[str]:
        """Use a fixed number of lines. In a short file they include the header."""
        return last_lines(header + text)

    def observe(self, text: bytes) -> None:
        """Count the blank lines between the block's rows. In a column of ECG they may stand for lost samples."""
        if b"\n\n" in text or b" \n" in text or b"\t\n" in text:
            self.blank_lines += len(re.findall(r"\n(?=[ \t]*\n)", text.decode(errors="replace").strip()))

    def notes(self) -> list[str]:
        """Describe the footer."""
        if not self.footer.errors:
            return []
        return [f"Passed over: {format_count(len(self.footer.errors), 'line')} at its end, not a whole row of numbers."]

    def _parse_cell(self, index: int, cell: str) -> float | None:
        column = self._columns[index]
        if column.type is ColumnType.NUMBER:
            return parse_number(cell, column.thousands)
        if column.type is ColumnType.TIMESTAMP:
            return self._timestamp_parsers[index].parse_s(cell) if cell else math.nan
        return _parse_label(cell)

    def _find_fault(self, cells: list[str], values: list[float | None]) -> str | None:
        """Return the reason why a line is not a valid row, if there is one."""
        width = len(self._columns)
        if None in values:
            index = values.index(None)
            place = f" in column {index + 1}" if width > 1 else ""
            expected = "a number" if self._columns[index].type is ColumnType.NUMBER else "a time"
            return f"{quote_cell(cells[index])}{place} is not {expected}. Fix it or remove the line."
        # A remark beside a row does no harm, but an extra or a lost number may have shifted the others.
        lacks_number = any(column.type is ColumnType.NUMBER for column in self._columns[len(cells) :])
        if lacks_number or any(cell and parse_number(cell) is not None for cell in cells[width:]):
            return wrong_width_reason(cells, width)
        return None

    def _is_repeated_heading(self, cells: list[str]) -> bool:
        """Whether the cells repeat the headings, as they do where files were concatenated."""
        pairs = zip(cells, self._columns, strict=True)
        return all(column.heading == cell or column.heading.startswith(f"{cell} ") for cell, column in pairs)


def _parse_label(cell: str) -> float:
    return NOT_A_BEAT if cell.strip() in _NON_BEAT_CODES else 0.0


def _unknown_heading_notes(layout: TextLayout) -> Iterator[str]:
    for column_number, column in enumerate(layout.columns, start=1):
        heading = parse_heading(column.heading)
        if column.type is ColumnType.NUMBER and heading.name and heading.holds is ColumnContent.UNKNOWN:
            yield f"The heading of column {column_number} is not a known name, and went unused."
