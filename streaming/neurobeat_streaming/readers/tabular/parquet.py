"""A Parquet table with a column for each signal."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from neurobeat_streaming.core.channels import is_ecg, split_label
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import read_error
from neurobeat_streaming.readers.labels import identifies, name_of
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import Source, check_size
from neurobeat_streaming.readers.tabular.rr_lists import is_own_beats, open_own_beats
from neurobeat_streaming.readers.tabular.signals import RowBlock, table_source
from neurobeat_streaming.readers.tabular.time_axis import Scale, Timing, is_time_label, is_utc, rows_placed, scale_of

_BATCH_VALUES = 1 << 20
_UNITS_US = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}


def open_parquet(path: Path, options: ReadOptions) -> Source:
    try:
        with parquet.ParquetFile(path, pre_buffer=False) as file, rows_placed(path):
            is_beats = is_own_beats(path, file.schema_arrow.names)
            source = _beats(path, file) if is_beats else _source(path, file, options)
            simulated = (file.schema_arrow.metadata or {}).get(b"simulated", b"").lower() == b"true"
    except (pa.ArrowException, OSError, UnicodeError, KeyError):
        raise read_error(path, "it is not a whole Parquet file. Save or copy it again.") from None
    return replace(source, simulated=simulated)


def _beats(path: Path, file: Any) -> Source:
    check_size(path, 16 * sum(file.metadata.row_group(index).num_rows for index in range(file.num_row_groups)))
    times, elapsed_s = file.read(file.schema_arrow.names[:2], use_threads=False).columns
    times_us = _numbers(times.cast(pa.timestamp("us", "UTC"), safe=False))
    return open_own_beats(path, times_us / 1e6, _numbers(elapsed_s))


def _source(path: Path, file: Any, options: ReadOptions) -> Source:
    fields = [field for field in file.schema_arrow if not identifies(field.name) and not field.name.startswith("__")]
    numeric = [field.name for field in fields if pa.types.is_floating(field.type) or pa.types.is_integer(field.type)]
    stamped = [
        field.name for field in file.schema_arrow if pa.types.is_timestamp(field.type) and not identifies(field.name)
    ]
    times, signals = (
        stamped + list(filter(is_time_label, numeric)),
        [name for name in numeric if not is_time_label(name)],
    )
    groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
    check_size(
        path, max(sum(one.total_byte_size for one in groups), 8 * sum(one.num_rows for one in groups) * len(numeric))
    )
    batches = file.iter_batches(_BATCH_VALUES // (len(numeric) + 1) + 1, columns=times + signals, use_threads=False)
    if not signals or (first := next(batches, None)) is None:
        raise read_error(path, "it holds no column of numbers beside its times. Name a table of signals.")
    labels, time = (
        list(map(split_label, signals)),
        next((one for one in times if first[one].null_count < len(first)), None),
    )
    scale, timing, notes = Scale(), None, list[str]()
    if time and time in stamped:
        kind = first[time].type
        scale, timing = Scale(_UNITS_US[kind.unit]), Timing("text", True, is_local=not kind.tz and not is_utc(time))
    elif time:
        has_ecg = any(is_ecg(name_of(label, options) or "") for label, _ in labels)
        scale, timing, notes = scale_of(time, _numbers(first[time]), _numbers(first[signals[0]]), has_ecg, options)

    def blocks() -> Iterator[tuple[Floats, Floats]]:
        for batch in chain([first], batches):
            stamps_us = scale.stamps_us(_numbers(batch[time])) if time else np.zeros(len(batch))
            yield stamps_us, np.column_stack([_numbers(batch[name]) for name in signals])

    source = table_source(path, "Parquet", labels, RowBlock.of(labels, blocks(), options), timing, options)
    return replace(source, notes=[*source.notes, *notes])


def _numbers(column: Any) -> Floats:
    column = column.cast(pa.int64()) if pa.types.is_timestamp(column.type) else column
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), np.float64)
