"""The fast way through a block of lines, for as long as every one is a plain row.

Turns a text table's lines into stamps and values: at once where a block is regular, line by line where not.

Opens a text table of signals: an ICM+ export, or any CSV.
"""

import math
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv

from neurobeat_streaming.core.channels import split_label
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import ReadError, counted, read_error, shown
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import Source
from neurobeat_streaming.readers.tabular.blocks import UNSURE_NOTE, Block, blocks_of, is_cut, may_be_cut
from neurobeat_streaming.readers.tabular.cells import PADDING, SPACES, number, split, tidied
from neurobeat_streaming.readers.tabular.datetimes import WIDEST_STAMP
from neurobeat_streaming.readers.tabular.list_parser import LONGEST_FOOTER, wrong_width
from neurobeat_streaming.readers.tabular.schema import Shape, joined, shape_of
from neurobeat_streaming.readers.tabular.signals import RowBlock, table_source
from neurobeat_streaming.readers.tabular.sniff import Layout
from neurobeat_streaming.readers.tabular.time_axis import is_time_label, rows_placed

_GLANCED_BYTES = 1 << 15
_QUOTED_ROW = re.compile(rb'"(?:[^"\n]|"")*+"\n')
_MISSING = ["", " ", "NaN", "NAN", "nan", "NA", "N/A", "#N/A", "null", "NULL", "-", "--", "---"]
_THREADS = 2

# The stamps, the values and the number of lines.
Regular = tuple[Floats, Floats, int]


def parsed_ahead(blocks: Iterable[Block], shape: Shape) -> Iterator[tuple[Block, Regular | None]]:
    """Arrow parses without the interpreter, so the next blocks are done while this one is used."""
    begun: deque[tuple[Block, Future[Regular | None]]] = deque()
    with ThreadPoolExecutor(_THREADS) as pool:
        for block in blocks:
            begun.append((block, pool.submit(regular_rows, block.text, shape)))
            if len(begun) > _THREADS:
                oldest, future = begun.popleft()
                yield oldest, future.result()
        yield from ((block, future.result()) for block, future in begun)


def regular_rows(text: bytes, shape: Shape) -> Regular | None:
    """None if some line needs a closer look."""
    if _decimal(shape) in shape.thousands and _decimal(shape).encode() in text:
        return None
    if (padding := PADDING.get(shape.separator, "").encode()) and padding + b"\n" in text[:_GLANCED_BYTES]:
        text = b"\n".join(line.rstrip(padding) for line in text.split(b"\n"))
    if shape.width > 1 and _QUOTED_ROW.match(text) and text.endswith(b'"\n'):
        text = text[1:-2].replace(b'"\n"', b"\n").replace(b'""', b'"') + b"\n"
    if shape.separator == SPACES:
        text = b"\n".join(b" ".join(line.split()) for line in text.split(b"\n"))
    table, lines = _lines_parsed(text, shape)
    if table is None or not len(table):
        return None
    values = np.empty((len(table), len(shape.signals)))
    for index, place in enumerate(shape.signals):
        values[:, index] = _numbers(table[str(place)])
    if shape.time is None:
        return None if np.isnan(values).all(axis=1).any() else (np.zeros(len(values)), values, lines)
    stamps = _stamps_us(table, shape)
    return None if stamps is None or np.isnan(stamps).any() else (stamps, values, lines)


def _decimal(shape: Shape) -> str:
    return "," if shape.has_decimal_comma else "."


def _lines_parsed(text: bytes, shape: Shape) -> tuple[Any, int]:
    """Looking for missing values and empty lines takes a third of the time, so the first try expects few or none."""
    if b'"' not in text:
        mark, start = (shape.separator or "\n").encode(), text[:_GLANCED_BYTES]
        missing = [""] if mark + mark in start or mark + b"\n" in start else []
        if (table := _table(text, shape, missing, skips_lines=False)) is not None:
            return table, len(table)
    table, lines = _table(text, shape, _MISSING, skips_lines=True), text.count(b"\n")
    # An unclosed quote would swallow lines.
    return None if table is None or (b'"' in text and len(table) != lines) else table, lines


def _table(text: bytes, shape: Shape, missing: list[str], *, skips_lines: bool) -> Any:
    types = {str(place): pa.float64() for place in shape.signals}
    if shape.time:
        types |= {str(place): pa.binary() if place in shape.time.texts else pa.float64() for place in shape.time.places}
    names = [str(place) for place in range(shape.width)]
    try:
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
            csv.ParseOptions(
                delimiter=shape.separator or "\x1f", quote_char=b'"' in text and '"', ignore_empty_lines=skips_lines
            ),
            csv.ConvertOptions(
                column_types=types, include_columns=list(types), null_values=missing, decimal_point=_decimal(shape)
            ),
        )
    except pa.ArrowInvalid:
        return None
    # An empty line that is not skipped becomes a row of empty cells.
    has_empty_line = not skips_lines and missing and table[list(types)[-1]].null_count and b"\n\n" in b"\n" + text
    return None if has_empty_line else table


def _whole(column: Any) -> Any:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _numbers(column: Any) -> Floats:
    """Straight from the buffers, as `to_numpy` would import pandas."""
    present, data = (array := _whole(column)).buffers()
    values = np.frombuffer(data, np.float64, len(array))
    if not array.null_count:
        return values
    is_present = np.unpackbits(np.frombuffer(present, np.uint8), count=len(array), bitorder="little").view(np.bool_)
    return np.where(is_present, values, np.nan)


def _stamps_us(table: Any, shape: Shape) -> Floats | None:
    assert shape.time
    texts = [text for place in shape.time.texts if (text := _texts(table[str(place)])) is not None]
    if len(texts) < len(shape.time.texts):
        return None
    cells = np.strings.add(np.strings.add(texts[0], b" "), texts[1]) if len(texts) > 1 else next(iter(texts), None)
    return shape.time.stamps_us([_numbers(table[str(place)]) for place in shape.time.numbers], cells)


def _texts(column: Any) -> NDArray[np.bytes_] | None:
    _, edges, data = (array := _whole(column)).buffers()
    lengths = np.diff(np.frombuffer(edges, np.int32, len(array) + 1))
    if not 0 < (widest := int(lengths.max())) <= WIDEST_STAMP:
        return None
    letters = np.frombuffer(data, np.uint8, int(lengths.sum()))
    if lengths.min() < widest:
        padded = np.zeros((len(array), widest), np.uint8)
        padded[np.arange(widest) < lengths[:, None]] = letters
        letters = padded.reshape(-1)
    return letters.view(f"S{widest}")


_FEWEST_HALVED_BYTES = 4096
_COMPARED_BYTES = 1 << 14


class Parser:
    """`line` counts the lines that have been read, and `recent` holds the last of them."""

    def __init__(self, path: Path, shape: Shape, line: int = 0, recent: bytes = b"") -> None:
        self._path, self._shape, self.line, self._recent = path, shape, line, recent
        self._first_line, self._rows = max(line, shape.first_line), 0
        self._passed = Counter[str]()
        self._footer: list[ReadError] = []
        self._is_unsure = False

    def notes(self) -> list[str]:
        passed = [f"Passed over: {counted(count, 'line')} {what}." for what, count in self._passed.items()]
        return passed + [UNSURE_NOTE] * self._is_unsure

    def line_of(self, row: int) -> int | None:
        """Known only if every line so far was a row."""
        return self._first_line + row + 1 if self._first_line + self._rows == self.line else None

    def rows(self, blocks: Iterable[Block]) -> Iterator[tuple[Floats, Floats]]:
        for block, regular in parsed_ahead(blocks, self._shape):
            text = block.text
            if self.line < self._shape.first_line:
                *above, text = text.split(b"\n", self._shape.first_line - self.line)
                self.line += len(above)
            if not block.is_ended and self.is_cut(text):
                self._passed["at its end that looks cut off"] += 1
                return
            self._is_unsure = not block.is_ended and may_be_cut(*self._ending(text))
            self._recent = text[-_COMPARED_BYTES:]
            lines = text if block.is_ended else text + b"\n"
            for stamps, values in self._taken(lines, regular) if lines is block.text else self._parsed(lines):
                self._rows += len(stamps)
                yield stamps, values

    def is_cut(self, last: bytes, before: bytes = b"") -> bool:
        return is_cut(*self._ending(last, before))

    def _ending(self, last: bytes, before: bytes = b"") -> tuple[str, list[str], str | None]:
        lines = (self._recent + before)[-_COMPARED_BYTES:].decode(errors="replace").split("\n")[1:]
        return last.decode(errors="replace"), lines, self._shape.separator

    def _parsed(self, text: bytes) -> Iterator[tuple[Floats, Floats]]:
        return self._taken(text, None if self._footer else regular_rows(text, self._shape))

    def _taken(self, text: bytes, regular: Regular | None) -> Iterator[tuple[Floats, Floats]]:
        if regular and not self._footer:
            self.line += regular[2]
            yield regular[:2]
        elif len(text) > _FEWEST_HALVED_BYTES and (half := text.rfind(b"\n", 0, len(text) // 2) + 1):
            # Halving keeps one odd line from slowing the whole block.
            yield from self._parsed(text[:half])
            yield from self._parsed(text[half:])
        elif rows := list(filter(None, map(self._row, text.decode(errors="replace").split("\n")[:-1]))):
            lines, cells, values = zip(*rows, strict=True)
            yield self._stamps_us(lines, cells), np.array(values, np.float64)

    def _row(self, line: str) -> tuple[int, list[str], list[float]] | None:
        self.line += 1
        shape = self._shape
        if not any(cells := split(tidied(line), shape.separator)):
            if line.strip() and shape.time is None:
                self._passed["with no values. Write NaN for a missing sample"] += 1
            return None
        padded = cells + [""] * (shape.width - len(cells))
        time = joined(padded, shape.time.places) if shape.time else ""
        values = [number(padded[place], shape.thousands) for place in shape.signals]
        has_numbers = any(value is not None and not math.isnan(value) for value in values)
        if self._is_text(time, values, has_numbers):
            self._pass_over(padded)
            return None
        if self._footer:
            raise self._footer[0]
        if time and len(cells) == 1:
            self._passed["with only a time, which may be cut off"] += 1
            return None
        if any(cell and number(cell) is not None for cell in cells[shape.width :]):
            raise self._refusal(wrong_width(cells, shape.width))
        for place, (label, _), value in zip(shape.signals, shape.labels, values, strict=True):
            if value is None and place in shape.strict:
                raise self._refusal(
                    f"{shown(padded[place])} in column {label} is not a number. Fix the cell or leave it empty."
                )
        return self.line, padded, [math.nan if value is None else value for value in values]

    def _is_text(self, time: str, values: list[float | None], has_numbers: bool) -> bool:
        if self._shape.time is None:
            return values[0] is None and not has_numbers
        if number(time) is None and not re.search(r"\d", time):
            return True
        return not has_numbers and not re.match(r"\W*\d", time)

    def _pass_over(self, cells: list[str]) -> None:
        self._passed["of text among its rows or below them"] += 1
        if self._is_other_heading(cells):
            raise self._refusal("it heads other columns than those above it. Split the file here.")
        # Without times, text in place of a row would shift every later sample.
        if self._shape.time is None and not cells[self._shape.signals[0]].startswith(self._shape.labels[0][0]):
            self._footer.append(self._refusal("it is text, where numbers were due. Fix it or remove the line."))
            if len(self._footer) > LONGEST_FOOTER:
                raise self._footer[0]

    def _is_other_heading(self, cells: list[str]) -> bool:
        """As when exports with other signals, or in another order or unit, have been joined end to end."""
        shape = self._shape
        found = [split_label(cells[place].casefold()) for place in shape.signals]
        known = [(label.casefold(), unit and unit.casefold()) for label, unit in shape.labels]
        heads_time = not shape.time or is_time_label(split_label(cells[shape.time.places[0]])[0])
        is_heading = heads_time and not dict(known).keys().isdisjoint(split_label(cell.casefold())[0] for cell in cells)
        return is_heading and any(new not in (old, (old[0], None)) for new, old in zip(found, known, strict=True))

    def _stamps_us(self, lines: tuple[int, ...], rows: tuple[list[str], ...]) -> Floats:
        if (time := self._shape.time) is None:
            return np.zeros(len(rows))
        numbers = [np.array([number(row[at], self._shape.thousands) for row in rows], float) for at in time.numbers]
        texts = np.array([joined(row, time.texts).encode()[:WIDEST_STAMP] for row in rows]) if time.texts else None
        stamps = time.stamps_us(numbers, texts)
        if len(bad := np.flatnonzero(np.isnan(stamps))):
            cell = shown(joined(rows[bad[0]], time.places))
            raise read_error(
                self._path, f"{cell} is not a time like the others. Fix or remove the line.", lines[bad[0]]
            )
        return stamps

    def _refusal(self, reason: str) -> ReadError:
        return read_error(self._path, reason, self.line)


PLAIN_TABLE = "table of signals"


def open_table(path: Path, lines: Sequence[str], layout: Layout, options: ReadOptions) -> Source:
    with rows_placed(path):
        shape, timing, notes = shape_of(path, lines, layout, options)
    parser = Parser(path, shape)
    with rows_placed(path, parser.line_of):
        rows = RowBlock.of(shape.labels, parser.rows(blocks_of(path)), options)
        format = "ICM+ text" if shape.is_icm else PLAIN_TABLE
        source = table_source(path, format, shape.labels, rows, timing, options)
    return replace(source, notes=[*source.notes, *notes, *parser.notes()], simulated=shape.simulated)
