"""The fast way through a block of lines, for as long as every one is a plain row."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.tables.blocks import Block
from neurobeat_streaming.readers.tables.shape import Shape
from neurobeat_streaming.readers.tables.stamp_cells import WIDEST_STAMP
from neurobeat_streaming.readers.text.cells import PADDING, SPACES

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
