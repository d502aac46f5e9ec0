"""Layout sniffing: the delimiter, header and column types of a text file, and whether it is a table or a list."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.channels import is_ecg, split_label, unit_of
from neurobeat_streaming.readers.errors import format_count
from neurobeat_streaming.readers.labels import channel_for_label
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.tabular.blocks import read_blocks, split_lines
from neurobeat_streaming.readers.tabular.cells import (
    WHITESPACE,
    ColumnContent,
    clean_line,
    is_number,
    is_signal_heading,
    mostly,
    pad_row,
    parse_heading,
    parse_number,
    split_cells,
    thousands_marks,
)
from neurobeat_streaming.readers.tabular.datetimes import detect_date_format, is_date, is_timestamp, pad_midnight
from neurobeat_streaming.readers.tabular.delimiter import detect_delimiter
from neurobeat_streaming.readers.tabular.time_axis import is_time_label
from neurobeat_streaming.readers.tabular.truncation import is_truncated

_LIST_BLOCK_CHARS = 1 << 19
_MAX_LINE_CHARS = _LIST_BLOCK_CHARS + (1 << 22)  # A whole list may be on one line.
_REFERENCE_LINES = 200
_PEEK_BYTES = 4096
_MAX_LIST_COLUMNS = 32
_MAX_LIST_HEADING_CHARS = 80

_TOP_LINES = 50  # Headings are looked for in this many lines.
_SAMPLE_RUNS = 8
_RUN_CHARS = 1500
_MIN_RUN_LINES = 20
_MAX_RUN_LINES = 150

_UNIT = re.compile(
    r"[(\[].*[)\]]|m?s(ec)?|(milli)?seconds|[muµμ]?v|min|days?|bpm|-|%|°c|a\.?u\.?|units?|mm[ _]?hg|kpa|cm ?h2o"
    r"|\w*/(min|s)|[dmy]{2,4}[-/.].*|hh?:mm.*",
    re.IGNORECASE,
)
_SIGNAL_CONTENTS = {ColumnContent.ECG, ColumnContent.OTHER_SIGNAL, ColumnContent.RR}
# The default headings of pandas. The first cell alone is also how a spreadsheet saves an empty line.
_PANDAS_HEADINGS = ["", *map(str, range(8))]
# Values in this range are respiratory rates. They are not RR intervals in either s or ms.
_MIN_BREATHS_PER_MIN = 3
_MAX_BREATHS_PER_MIN = 180


class ColumnType(Enum):
    """What most of a column's cells are."""

    NUMBER = auto()
    TIMESTAMP = auto()
    TEXT = auto()
    EMPTY = auto()


@dataclass(frozen=True)
class TextColumn:
    """What a sample of the rows shows about one column."""

    type: ColumnType
    heading: str
    thousands: str  # The marks that separate thousands.
    date_format: str | None
    example: str  # A typical cell.


@dataclass(frozen=True)
class TextLayout:
    """How the rows of a text file are laid out."""

    delimiter: str | None  # None for a single column.
    columns: list[TextColumn]
    header_lines: int  # All the lines above the first row.
    title_lines: int  # Those of them that are text, and not headings.

    def title_notes(self) -> list[str]:
        """Describe the title lines, which are skipped."""
        return (
            [f"Passed over: {format_count(self.title_lines, 'line')} of text at its top."] if self.title_lines else []
        )


def sniff_file(path: Path, options: ReadOptions) -> tuple[list[str], TextLayout | None]:
    """Return the first lines of a file and their layout, which is None if they are not rows of numbers."""
    lines = _complete_lines(next(read_list_blocks(path), b""))
    return lines, _sniff_layout(lines, options.dates)


def is_signal_table(layout: TextLayout, options: ReadOptions) -> bool:
    """Whether the headings show a table of signals, and not a list. It is False if only the values can tell."""
    columns = {column.heading or str(index + 1): column for index, column in enumerate(layout.columns)}
    names = [
        channel_for_label(split_label(heading)[0], options) or ""
        for heading in columns
        if is_signal_heading(heading, options)
    ]
    signals = [name for name in names if name not in ("rr", "beats")]
    labels = {split_label(column.heading)[0].casefold() for column in layout.columns}
    has_numbers = any(column.type is ColumnType.NUMBER for column in layout.columns)
    if len(layout.columns) > _MAX_LIST_COLUMNS or not has_numbers:
        return True
    if any(map(is_ecg, signals)):
        return len(layout.columns) > 1
    if "datetime" in labels and any(unit_of(name) == "mmHg" for name in signals):
        return True
    if any(_is_rr_column(options.name_for(heading) or heading, column) for heading, column in columns.items()):
        return False
    is_export = len(columns) > 1 and ("datetime" in labels or "elapsed_s" in labels)
    return bool(signals) or is_export


def read_list_blocks(path: Path) -> Iterator[bytes]:
    """Read the blocks of a file that may be a list. A list on a single line is transposed to one value a line."""
    blocks = _read_short_blocks(path)
    first_block = next(blocks, b"")
    transposed = _transpose_single_line(first_block)
    if transposed is None:
        yield first_block
    elif (second_block := next(blocks, None)) is None:
        yield transposed
    else:
        yield from (first_block, second_block)
    yield from blocks


def last_lines(text: bytes) -> list[str]:
    """Return the last whole lines of a list's text, with which a last line that has no line end is compared."""
    lines = text.rsplit(b"\n", _REFERENCE_LINES + 1)[-_REFERENCE_LINES - 1 : -1]
    return [line.decode(errors="replace") for line in lines]


def _read_short_blocks(path: Path) -> Iterator[bytes]:
    """Cut a file's blocks to the same number of characters in every encoding, so that all give the same layout."""
    text = ""
    for block in read_blocks(path, max_line_chars=_MAX_LINE_CHARS):
        text += block.text.decode(errors="replace")
        while end := text.find("\n", _LIST_BLOCK_CHARS) + 1:
            yield text[:end].encode()
            text = text[end:]
    if text:
        last_start = text.rfind("\n") + 1
        has_last_line = bool(clean_line(text[last_start:]))
        yield (text if has_last_line else text[:last_start]).encode()


def _complete_lines(block: bytes) -> list[str]:
    """Split a block into lines. A last line with no line end is included unless it is truncated."""
    lines = split_lines(block)
    last_line = block[block.rfind(b"\n") + 1 :].decode(errors="replace")
    if last_line and not is_truncated(last_line, lines[-_REFERENCE_LINES:], None):
        lines.append(last_line)
    return lines


def _transpose_single_line(block: bytes) -> bytes | None:
    """If the block is one long line of numbers below an optional heading, put each number on a line of its own."""
    if sum(bool(line.strip()) for line in split_lines(block[:_PEEK_BYTES])) > 2:
        return None  # This is the usual case, which needs no look at the whole block.
    lines = _complete_lines(block)
    filled = [line for line in lines if line.strip()]
    if not 0 < len(filled) <= 2 or (len(filled) == 2 and len(filled[0]) > _MAX_LIST_HEADING_CHARS):
        return None
    row = filled[-1].strip(" \t[],;")
    if re.search("[;\t]", row):
        cells = re.split(r"\s*[;\t]\s*", row)
    elif " " in row:
        cells = re.split(r",\s+|\s+", row)
    else:
        cells = row.split(",")
    if len(cells) <= _MAX_LIST_COLUMNS or not all(map(is_number, cells[: _MAX_LIST_COLUMNS + 1])):
        return None
    # A truncated last line stays, so that the parser reports it.
    truncated_line = block[block.rfind(b"\n") + 1 :] if len(lines) == block.count(b"\n") else b""
    return "\n".join([*filled[:-1], *cells, ""]).encode() + truncated_line


def _sniff_layout(lines: Sequence[str], date_order: str | None) -> TextLayout | None:
    sample = [line for line in map(clean_line, _sample_runs(lines)) if re.search(r"\d", line)]
    delimiter = detect_delimiter(sample, [clean_line(line) for line in lines[:_TOP_LINES]])
    rows = [split_cells(line, delimiter) for line in sample]
    rows = [row for row in rows if any(map(is_number, row)) or (len(row) > 1 and is_timestamp(row[0]))]
    if len(rows) <= len(sample) / 10:
        return None

    width = Counter(map(len, rows)).most_common(1)[0][0]
    heading_index, heading_width = _find_time_heading(lines, delimiter)
    if heading_width > width:
        # Spreadsheets leave out the empty cells at the end of a row.
        width = heading_width
        rows = [pad_row(row, width) for row in rows]
    column_cells = [list(cells) for cells in zip(*(row for row in rows if len(row) == width), strict=True)]
    types = [_infer_type(cells) for cells in column_cells]
    has_headed_times = ColumnType.TIMESTAMP in types and heading_width > 0
    if ColumnType.NUMBER not in types and not has_headed_times:
        return None

    row_indices = (
        index
        for index, line in enumerate(map(clean_line, lines))
        if line and _is_data_row(pad_row(split_cells(line, delimiter), heading_width), types)
    )
    first_row = next(row_indices, None)
    if first_row is None:
        return None
    if heading_width == width:
        # Below such a heading, a line with numbers is a row, even a faulty one.
        for index in range(heading_index + 1, first_row):
            if any(map(is_number, split_cells(lines[index], delimiter))):
                first_row = index
                break

    headings, title_lines = _read_headings(lines[:first_row], delimiter, width)
    headings = _insert_time_heading(headings, types, column_cells)
    columns = [
        _describe_column(column_type, heading, cells, date_order)
        for column_type, heading, cells in zip(types, headings, column_cells, strict=True)
    ]
    return TextLayout(delimiter, columns, first_row, title_lines)


def _sample_runs(lines: Sequence[str]) -> list[str]:
    """Take a few runs of adjacent lines from all over, so that no long title or flat start decides alone."""
    run_lines = _RUN_CHARS * len(lines) // (sum(map(len, lines)) + 1)
    run_lines = min(max(run_lines, _MIN_RUN_LINES), _MAX_RUN_LINES)
    if len(lines) <= _SAMPLE_RUNS * run_lines:
        return list(lines)
    starts = np.linspace(0, len(lines) - run_lines, _SAMPLE_RUNS).astype(int)
    return [line for start in starts for line in lines[start : start + run_lines]]


def _find_time_heading(lines: Sequence[str], delimiter: str | None) -> tuple[int, int]:
    """Return the index and the width of the widest line of headings that starts with one for the time, or zeros."""
    if delimiter in (None, WHITESPACE):
        return 0, 0
    found_index, found_width = 0, 0
    for index, line in enumerate(lines[:_TOP_LINES]):
        if re.match(r"(?i)\W*(date)? ?time", line):
            cells = split_cells(clean_line(line), delimiter)
            if len(cells) > found_width and all(cell[:1].isalpha() for cell in cells):
                found_index, found_width = index, len(cells)
    return found_index, found_width


def _infer_type(cells: list[str]) -> ColumnType:
    filled = [cell for cell in cells if is_number(cell) or parse_number(cell) is None]
    if not filled:
        return ColumnType.EMPTY
    if mostly(map(is_number, filled)):
        return ColumnType.NUMBER
    return ColumnType.TIMESTAMP if mostly(map(is_timestamp, filled)) else ColumnType.TEXT


def _describe_column(column_type: ColumnType, heading: str, cells: list[str], date_order: str | None) -> TextColumn:
    date_format = detect_date_format(cells, date_order) if column_type is ColumnType.TIMESTAMP else None
    examples = list(filter(_is_text_or_positive, cells)) or list(filter(None, cells)) or [""]
    return TextColumn(column_type, heading, thousands_marks(cells), date_format, examples[len(examples) // 2])


def _is_text_or_positive(cell: str) -> bool:
    value = parse_number(cell)
    return value is None or value > 0


def _is_data_row(row: list[str], types: list[ColumnType]) -> bool:
    """Whether a line could be the first row, even a faulty one. Only lines that are clearly not rows are skipped."""
    typed_cells = list(zip(row, types, strict=False))
    number_cells = [cell for cell, column_type in typed_cells if column_type is ColumnType.NUMBER]
    has_wrong_width = any(row[len(types) :]) or len(number_cells) < types.count(ColumnType.NUMBER)
    if has_wrong_width or row == _PANDAS_HEADINGS[: len(row)]:
        return False
    if len(types) == 1:
        return parse_number(row[0]) is not None and row[0] not in ("-", "--", "---")
    if ColumnType.TIMESTAMP in types:
        return any(is_timestamp(pad_midnight(cell)) for cell, kind in typed_cells if kind is ColumnType.TIMESTAMP)
    has_words = any(parse_number(cell) is None and not re.match(r"\W*\d", cell) for cell in number_cells)
    return any(map(is_number, number_cells)) and not has_words


def _read_headings(header: Sequence[str], delimiter: str | None, width: int) -> tuple[list[str], int]:
    """Return the heading of each column, and the number of title lines.

    The last line of the header names the columns if it has the right number of cells. If it holds units, then the
    line above it holds the names.
    """
    lines = [line for line in header if re.search(r"\w", line)]
    while len(lines) > 1 and not clean_line(lines[-1]) and not _has_delimiter(lines[-1], delimiter):
        lines.pop()  # This is a comment below the headings.
    rows = [_split_headings(line, delimiter, width) for line in lines[-2:]]
    if not rows or not rows[-1]:
        heading_rows = []
    elif len(rows) == 2 and rows[0] and _is_units_row(rows[1], rows[0]):
        units = [cell if cell[:1] in "([" else f"[{cell}]" for cell in rows[1]]
        heading_rows = [rows[0], units]
    else:
        heading_rows = [rows[-1]]
    headings = [" ".join(row[index] for row in heading_rows).strip() for index in range(width)]
    titles = [line for line in lines[: len(lines) - len(heading_rows)] if clean_line(line)]
    return headings, len(titles)


def _split_headings(line: str, delimiter: str | None, width: int) -> list[str]:
    """Split a line into `width` headings. Return none if it cannot be a line of headings."""
    # The line may be commented out, and the # in "sample #" starts no comment.
    line = clean_line(re.sub(r" #(?=['\"]?[,;\t])", " number", line.lstrip("#%/ ")))
    if delimiter == WHITESPACE:
        line = re.sub(r" (?=[(\[])", "", line)
    cells = split_cells(line, delimiter)
    if len(cells) < width - 1 or any(cells[width:]) or any(is_number(cell) and len(cell) > 1 for cell in cells):
        return []
    return [*cells, ""][:width]


def _has_delimiter(line: str, delimiter: str | None) -> bool:
    return delimiter is None or delimiter == WHITESPACE or delimiter in line


def _is_units_row(cells: list[str], cells_above: list[str]) -> bool:
    """Whether most cells are known units, or they name nothing while a full line above them names a signal."""
    if mostly(_UNIT.fullmatch(cell) for cell in cells if cell):
        return True
    above_names_signal = len(cells_above) > 1 and all(cells_above) and _named_contents(cells_above) & _SIGNAL_CONTENTS
    return bool(above_names_signal) and not _named_contents(cells) & {*_SIGNAL_CONTENTS, ColumnContent.TIMES}


def _named_contents(cells: list[str]) -> set[ColumnContent]:
    return {parse_heading(cell).holds for cell in cells if not _UNIT.fullmatch(cell)}


def _insert_time_heading(headings: list[str], types: list[ColumnType], column_cells: list[list[str]]) -> list[str]:
    """Add a heading where the delimiter also separates a date from its time, so that one heading stood for both."""
    if headings[-1] or types[-1] is ColumnType.EMPTY:
        return headings
    for index in range(1, len(headings) - 1):
        cells_before = column_cells[index - 1]
        follows_date = types[index] is ColumnType.TIMESTAMP and is_date(cells_before[len(cells_before) // 2])
        if follows_date and not is_time_label(split_label(headings[index])[0]):
            return [*headings[:index], "time", *headings[index:-1]]
    return headings


def _is_rr_column(heading: str, column: TextColumn) -> bool:
    """Whether a column holds RR intervals. ICM+ gives its respiratory rate the heading RR too."""
    value = parse_number(column.example, column.thousands) or 0
    is_respiratory_rate = value <= 0 or _MIN_BREATHS_PER_MIN < value < _MAX_BREATHS_PER_MIN
    return (
        parse_heading(heading).holds is ColumnContent.RR
        and column.type is ColumnType.NUMBER
        and not is_respiratory_rate
    )
