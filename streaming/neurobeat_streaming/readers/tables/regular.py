"""The fast way through a block of lines, for as long as every one is a plain row."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.tables.shape import Shape
from neurobeat_streaming.readers.tables.stamp_cells import WIDEST_STAMP, stamps_us
from neurobeat_streaming.readers.text.cells import SPACES

_MISSING = ["", " ", "NaN", "NAN", "nan", "NA", "N/A", "#N/A", "null", "NULL", "-", "--", "---"]


def regular_rows(text: bytes, shape: Shape) -> tuple[Floats, Floats] | None:
    """The stamps and the values, or None if some line needs a closer look."""
    separator, decimal = shape.separator or "\x1f", "," if shape.has_decimal_comma else "."
    if decimal in shape.thousands and decimal.encode() in text:
        return None
    if separator == SPACES:
        text = b"\n".join(b" ".join(line.split()) for line in text.split(b"\n"))
    try:
        table = _table(text, shape, separator, decimal)
    except pa.ArrowInvalid:
        return None
    # An unclosed quote would swallow lines.
    if not len(table) or (b'"' in text and len(table) != text.count(b"\n")):
        return None
    values = np.column_stack([_numbers(table[str(place)]) for place in shape.signals])
    if shape.time is None:
        return None if np.isnan(values).all(axis=1).any() else (np.zeros(len(values)), values)
    stamps = _stamps_us([table[str(place)] for place in shape.time.places], shape)
    return None if stamps is None or np.isnan(stamps).any() else (stamps, values)


def _table(text: bytes, shape: Shape, separator: str, decimal: str) -> Any:
    types = {str(place): pa.float64() for place in shape.signals}
    if shape.time:
        types |= {str(place): pa.float64() if shape.time.scale else pa.binary() for place in shape.time.places}
    names = [str(place) for place in range(shape.width)]
    return csv.read_csv(
        pa.BufferReader(text),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
        csv.ParseOptions(delimiter=separator),
        csv.ConvertOptions(
            column_types=types, include_columns=list(types), null_values=_MISSING, decimal_point=decimal
        ),
    )


def _numbers(column: Any) -> Floats:
    """Straight from the buffers, as `to_numpy` would import pandas."""
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    present, data = array.buffers()
    values = np.frombuffer(data, np.float64, len(array))
    if not array.null_count:
        return values
    return np.where(
        np.unpackbits(np.frombuffer(present, np.uint8), count=len(array), bitorder="little"), values, np.nan
    )


def _stamps_us(columns: list[Any], shape: Shape) -> Floats | None:
    assert shape.time
    if shape.time.scale:
        return shape.time.scale.stamps_us(_numbers(columns[0]))
    texts = [text for column in columns if (text := _texts(column)) is not None]
    if len(texts) < len(columns):
        return None
    cells = texts[0] if len(texts) == 1 else np.strings.add(np.strings.add(texts[0], b" "), texts[1])
    return stamps_us(cells, shape.time.spelling, starts_with_hours=shape.time.starts_with_hours)


def _texts(column: Any) -> NDArray[np.bytes_] | None:
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    _, edges, data = array.buffers()
    lengths = np.diff(np.frombuffer(edges, np.int32, len(array) + 1))
    if not 0 < (widest := int(lengths.max())) <= WIDEST_STAMP:
        return None
    letters = np.frombuffer(data, np.uint8, int(lengths.sum()))
    if lengths.min() < widest:
        padded = np.zeros((len(array), widest), np.uint8)
        padded[np.arange(widest) < lengths[:, None]] = letters
        letters = padded.reshape(-1)
    return letters.view(f"S{widest}")
