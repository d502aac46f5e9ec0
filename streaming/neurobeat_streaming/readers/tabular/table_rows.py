"""The row format of signal tables: an ICM+ text export, or any CSV file with a column for each signal.

Only the time columns and the signal columns are parsed. The bulk parser is Arrow's CSV reader. Arrow is a heavy
import, so this module is loaded only when a file needs it.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv

from neurobeat_streaming.core.channels import split_label
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import format_count, quote_cell, read_error
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import SourceFile
from neurobeat_streaming.readers.tabular.blocks import read_blocks
from neurobeat_streaming.readers.tabular.cells import (
    ROW_PADDING,
    WHITESPACE,
    clean_line,
    pad_row,
    parse_number,
    split_cells,
)
from neurobeat_streaming.readers.tabular.datetimes import MAX_TIMESTAMP_BYTES
from neurobeat_streaming.readers.tabular.parser import BulkRows, RowFormat, TextParser, wrong_width_reason
from neurobeat_streaming.readers.tabular.schema import TableSchema, TimeColumns, infer_schema, join_cells
from neurobeat_streaming.readers.tabular.signals import SignalRows, build_table_source
from neurobeat_streaming.readers.tabular.sniff import TextLayout
from neurobeat_streaming.readers.tabular.time_axis import is_time_label, locate_row_errors

PLAIN_TABLE_FORMAT = "table of signals"
REFERENCE_BYTES = 1 << 14  # A last line with no line end is compared with this much of the text before it.

_PEEK_BYTES = 1 << 15
_QUOTED_ROW = re.compile(rb'"(?:[^"\n]|"")*+"\n')
_MISSING_MARKERS = ["", " ", "NaN", "NAN", "nan", "NA", "N/A", "#N/A", "null", "NULL", "-", "--", "---"]


class TimedRows(NamedTuple):
    """Consecutive rows of a table."""

    stamps_us: Floats  # All zero if the table has no time column.
    values: Floats  # One column for each signal.


def open_table(path: Path, head_lines: Sequence[str], layout: TextLayout, options: ReadOptions) -> SourceFile:
    """Open a text table of signals. `head_lines` are the lines from which its layout was sniffed."""
    with locate_row_errors(path):
        schema, time_axis, schema_notes = infer_schema(path, head_lines, layout, options)
    parser = TextParser(TableFormat(path, schema))
    rows = SignalRows.collect(schema.labels, parser.parse(block.text for block in read_blocks(path)), options)
    format_name = "ICM+ text" if schema.is_icm else PLAIN_TABLE_FORMAT
    with locate_row_errors(path, lambda row: parser.line_number(row, len(rows.stamps))):
        source = build_table_source(path, format_name, schema.labels, rows, time_axis, options)
    return replace(source, notes=[*source.notes, *schema_notes, *parser.notes()], simulated=schema.simulated)


class TableFormat(RowFormat[TimedRows]):
    """Gives each row's timestamp and signal values. Text between rows is skipped, if the rows have times."""

    max_slow_bytes = 4096
    threads = 2
    truncated_note = "Passed over: 1 line at its end that looks cut off."

    def __init__(self, path: Path, schema: TableSchema) -> None:
        super().__init__(schema.separator, schema.first_line)
        self._path = path
        self._schema = schema
        self._skipped_lines = Counter[str]()  # Keyed by the words that describe them in a note.

    def parse_bulk(self, text: bytes) -> BulkRows[TimedRows] | None:
        """Parse plain rows with Arrow. This changes no state, so it can run in any thread."""
        schema = self._schema
        if schema.decimal_mark in schema.thousands and schema.decimal_mark.encode() in text:
            return None
        table, line_count = _read_arrow_table(_to_plain_csv(text, schema), schema)
        if table is None or not len(table):
            return None
        values = np.empty((len(table), len(schema.signals)))
        for index, column in enumerate(schema.signals):
            values[:, index] = _arrow_floats(table[str(column)])
        if schema.time is None:
            has_empty_row = np.isnan(values).all(axis=1).any()
            return None if has_empty_row else BulkRows(TimedRows(np.zeros(len(values)), values), line_count)
        stamps_us = _arrow_stamps_us(table, schema.time)
        if stamps_us is None or np.isnan(stamps_us).any():
            return None
        return BulkRows(TimedRows(stamps_us, values), line_count)

    def parse_lines(self, lines: list[str], first_line_number: int) -> TimedRows | None:
        """Parse the values line by line, and then all the timestamps at once."""
        rows = list(filter(None, map(self._parse_row, lines, range(first_line_number, first_line_number + len(lines)))))
        if not rows:
            return None
        line_numbers, cells, values = zip(*rows, strict=True)
        return TimedRows(self._parse_stamps_us(line_numbers, cells), np.array(values, np.float64))

    def reference_lines(self, header: bytes, text: bytes) -> list[str]:
        """Use a fixed number of bytes, which can be read again when a growing file is resumed."""
        return text[-REFERENCE_BYTES:].decode(errors="replace").split("\n")[1:]

    def notes(self) -> list[str]:
        """Describe each kind of line that was skipped."""
        return [f"Passed over: {format_count(count, 'line')} {kind}." for kind, count in self._skipped_lines.items()]

    def _parse_row(self, line: str, line_number: int) -> tuple[int, list[str], list[float]] | None:
        """Return a row's line number, cells and signal values, or None if the line is not a row."""
        schema = self._schema
        cells = split_cells(clean_line(line), schema.separator)
        if not any(cells):
            if line.strip() and schema.time is None:
                self._skipped_lines["with no values. Write NaN for a missing sample"] += 1
            return None
        padded = pad_row(cells, schema.width)
        time_text = join_cells(padded, schema.time.columns) if schema.time else ""
        values = [parse_number(padded[column], schema.thousands) for column in schema.signals]
        if self._is_text(time_text, values):
            self._skip_text(padded, line_number)
            return None
        self.footer.check_empty()
        if time_text and len(cells) == 1:
            self._skipped_lines["with only a time, which may be cut off"] += 1
            return None
        if any(cell and parse_number(cell) is not None for cell in cells[schema.width :]):
            raise read_error(self._path, wrong_width_reason(cells, schema.width), line_number)
        for column, (label, _), value in zip(schema.signals, schema.labels, values, strict=True):
            if value is None and column in schema.strict:
                reason = (
                    f"{quote_cell(padded[column])} in column {label} is not a number. Fix the cell or leave it empty."
                )
                raise read_error(self._path, reason, line_number)
        return line_number, padded, [math.nan if value is None else value for value in values]

    def _is_text(self, time_text: str, values: list[float | None]) -> bool:
        """Whether a line is text, such as a title or a heading, and not a faulty row."""
        has_numbers = any(value is not None and not math.isnan(value) for value in values)
        if self._schema.time is None:
            return values[0] is None and not has_numbers
        if parse_number(time_text) is None and not re.search(r"\d", time_text):
            return True
        return not has_numbers and not re.match(r"\W*\d", time_text)

    def _skip_text(self, cells: list[str], line_number: int) -> None:
        schema = self._schema
        self._skipped_lines["of text among its rows or below them"] += 1
        if self._is_different_heading(cells):
            raise read_error(
                self._path, "it heads other columns than those above it. Split the file here.", line_number
            )
        # Without times, text in place of a row would shift every later sample.
        first_label = schema.labels[0][0]
        if schema.time is None and not cells[schema.signals[0]].startswith(first_label):
            reason = "it is text, where numbers were due. Fix it or remove the line."
            self.footer.add(read_error(self._path, reason, line_number))

    def _is_different_heading(self, cells: list[str]) -> bool:
        """Whether the cells are headings with other signals, units or order, as where exports were concatenated."""
        schema = self._schema
        found = [split_label(cells[column].casefold()) for column in schema.signals]
        known = [(label.casefold(), unit and unit.casefold()) for label, unit in schema.labels]
        if schema.time and not is_time_label(split_label(cells[schema.time.columns[0]])[0]):
            return False
        known_labels = {label for label, _ in known}
        if known_labels.isdisjoint(split_label(cell.casefold())[0] for cell in cells):
            return False
        return any(new not in ((label, unit), (label, None)) for new, (label, unit) in zip(found, known, strict=True))

    def _parse_stamps_us(self, line_numbers: Sequence[int], rows: Sequence[list[str]]) -> Floats:
        time = self._schema.time
        if time is None:
            return np.zeros(len(rows))
        thousands = self._schema.thousands
        numbers = [np.array([parse_number(row[column], thousands) for row in rows], float) for column in time.numbers]
        texts = None
        if time.texts:
            texts = np.array([join_cells(row, time.texts).encode()[:MAX_TIMESTAMP_BYTES] for row in rows])
        stamps_us = time.stamps_us(numbers, texts)
        invalid = np.flatnonzero(np.isnan(stamps_us))
        if len(invalid):
            cell = quote_cell(join_cells(rows[invalid[0]], time.columns))
            reason = f"{cell} is not a time like the others. Fix or remove the line."
            raise read_error(self._path, reason, line_numbers[invalid[0]])
        return stamps_us


def _to_plain_csv(text: bytes, schema: TableSchema) -> bytes:
    """Remove what Arrow cannot read: padding after rows, quotes around whole rows, and runs of white space."""
    padding = ROW_PADDING.get(schema.separator, "").encode()
    if padding and padding + b"\n" in text[:_PEEK_BYTES]:
        text = b"\n".join(line.rstrip(padding) for line in text.split(b"\n"))
    if schema.width > 1 and _QUOTED_ROW.match(text) and text.endswith(b'"\n'):
        text = text[1:-2].replace(b'"\n"', b"\n").replace(b'""', b'"') + b"\n"
    if schema.separator == WHITESPACE:
        text = b"\n".join(b" ".join(line.split()) for line in text.split(b"\n"))
    return text


def _read_arrow_table(text: bytes, schema: TableSchema) -> tuple[Any, int]:
    """Return an Arrow table, or None if the text is not plain rows, and the number of lines.

    Looking for missing values and empty lines takes a third of the time, so the first attempt expects few or none.
    """
    has_quotes = b'"' in text
    if not has_quotes:
        delimiter = (schema.separator or "\n").encode()
        start = text[:_PEEK_BYTES]
        has_empty_cells = delimiter + delimiter in start or delimiter + b"\n" in start
        table = _read_csv(text, schema, [""] if has_empty_cells else [], skip_empty_lines=False)
        if table is not None:
            return table, len(table)
    table = _read_csv(text, schema, _MISSING_MARKERS, skip_empty_lines=True)
    line_count = text.count(b"\n")
    if table is not None and has_quotes and len(table) != line_count:
        table = None  # An unclosed quote would swallow lines.
    return table, line_count


def _read_csv(text: bytes, schema: TableSchema, missing_markers: list[str], *, skip_empty_lines: bool) -> Any:
    """Call Arrow's CSV reader, and return None if it fails. Each column is named by its index."""
    types = {str(column): pa.float64() for column in schema.signals}
    if schema.time:
        for column in schema.time.columns:
            types[str(column)] = pa.binary() if column in schema.time.texts else pa.float64()
    names = [str(column) for column in range(schema.width)]
    try:
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
            csv.ParseOptions(
                delimiter=schema.separator or "\x1f",
                quote_char='"' if b'"' in text else False,
                ignore_empty_lines=skip_empty_lines,
            ),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=missing_markers,
                decimal_point=schema.decimal_mark,
            ),
        )
    except pa.ArrowInvalid:
        return None
    # An empty line that is not skipped becomes a row of empty cells.
    may_have_empty_line = not skip_empty_lines and missing_markers and table[list(types)[-1]].null_count
    if may_have_empty_line and b"\n\n" in b"\n" + text:
        return None
    return table


def _arrow_stamps_us(table: Any, time: TimeColumns) -> Floats | None:
    """Return the timestamps of an Arrow table, or None if a column of text cannot hold timestamps."""
    texts = None
    for column in time.texts:
        cells = _arrow_texts(table[str(column)])
        if cells is None:
            return None
        texts = cells if texts is None else np.strings.add(np.strings.add(texts, b" "), cells)
    return time.stamps_us([_arrow_floats(table[str(column)]) for column in time.numbers], texts)


def _arrow_floats(column: Any) -> Floats:
    """Read a column of floats straight from its buffers, because `to_numpy` would import pandas."""
    array = _single_chunk(column)
    validity, data = array.buffers()
    values = np.frombuffer(data, np.float64, len(array))
    if not array.null_count:
        return values
    is_valid = np.unpackbits(np.frombuffer(validity, np.uint8), count=len(array), bitorder="little").view(np.bool_)
    return np.where(is_valid, values, np.nan)


def _arrow_texts(column: Any) -> NDArray[np.bytes_] | None:
    """Read a binary column as fixed-width strings. Return None if all are empty or one is too long for a timestamp."""
    array = _single_chunk(column)
    _, offsets, data = array.buffers()
    lengths = np.diff(np.frombuffer(offsets, np.int32, len(array) + 1))
    width = int(lengths.max())
    if not 0 < width <= MAX_TIMESTAMP_BYTES:
        return None
    chars = np.frombuffer(data, np.uint8, int(lengths.sum()))
    if lengths.min() < width:
        padded = np.zeros((len(array), width), np.uint8)
        padded[np.arange(width) < lengths[:, None]] = chars
        chars = padded.reshape(-1)
    return chars.view(f"S{width}")


def _single_chunk(column: Any) -> Any:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
