"""The reader of Parquet files: a table with a column for each signal, or an exported beats table."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from neurobeat_streaming.core.channels import split_label
from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.errors import read_error
from neurobeat_streaming.readers.labels import is_patient_identifier
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import SourceFile, check_unpacked_size
from neurobeat_streaming.readers.tabular.blocks import FLOAT_BYTES
from neurobeat_streaming.readers.tabular.rr_lists import is_beats_export, open_beats_export
from neurobeat_streaming.readers.tabular.signals import SignalRows, build_table_source, has_ecg_label
from neurobeat_streaming.readers.tabular.time_axis import (
    TimeAxis,
    TimeScale,
    detect_time_scale,
    is_time_label,
    is_utc_label,
    locate_row_errors,
)

_BATCH_VALUES = 1 << 20
_ARROW_UNITS_US = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}


def open_parquet(path: Path, options: ReadOptions) -> SourceFile:
    """Open a Parquet file."""
    try:
        with parquet.ParquetFile(path, pre_buffer=False) as file, locate_row_errors(path):
            if is_beats_export(path, file.schema_arrow.names):
                source = _open_beats(path, file)
            else:
                source = _open_signals(path, file, options)
            metadata = file.schema_arrow.metadata or {}
    except (pa.ArrowException, OSError, UnicodeError, KeyError):
        raise read_error(path, "it is not a whole Parquet file. Save or copy it again.") from None
    return replace(source, simulated=metadata.get(b"simulated", b"").lower() == b"true")


def _open_beats(path: Path, file: Any) -> SourceFile:
    row_count = sum(group.num_rows for group in _row_groups(file))
    check_unpacked_size(path, 2 * FLOAT_BYTES * row_count)
    times, elapsed_s = file.read(file.schema_arrow.names[:2], use_threads=False).columns
    times_us = _to_floats(times.cast(pa.timestamp("us", "UTC"), safe=False))
    return open_beats_export(path, times_us / SECOND_US, _to_floats(elapsed_s))


def _open_signals(path: Path, file: Any, options: ReadOptions) -> SourceFile:
    fields = [field for field in file.schema_arrow if not is_patient_identifier(field.name)]
    timestamp_names = [field.name for field in fields if pa.types.is_timestamp(field.type)]
    # pandas stores its index under a name that starts with two underscores.
    numeric_names = [
        field.name
        for field in fields
        if (pa.types.is_floating(field.type) or pa.types.is_integer(field.type)) and not field.name.startswith("__")
    ]
    time_names = timestamp_names + list(filter(is_time_label, numeric_names))
    signal_names = [name for name in numeric_names if not is_time_label(name)]

    groups = _row_groups(file)
    stated_bytes = sum(group.total_byte_size for group in groups)
    value_count = sum(group.num_rows for group in groups) * len(numeric_names)
    check_unpacked_size(path, max(stated_bytes, FLOAT_BYTES * value_count))

    batch_rows = _BATCH_VALUES // (len(numeric_names) + 1) + 1
    batches = file.iter_batches(batch_rows, columns=time_names + signal_names, use_threads=False)
    if not signal_names or (first_batch := next(batches, None)) is None:
        raise read_error(path, "it holds no column of numbers beside its times. Name a table of signals.")
    labels = list(map(split_label, signal_names))
    time_name = next((name for name in time_names if first_batch[name].null_count < len(first_batch)), None)

    scale = TimeScale()
    time_axis = None
    notes: list[str] = []
    if time_name and time_name in timestamp_names:
        time_type = first_batch[time_name].type
        scale = TimeScale(_ARROW_UNITS_US[time_type.unit])
        time_axis = TimeAxis("text", has_clock=True, is_local=not time_type.tz and not is_utc_label(time_name))
    elif time_name:
        times = _to_floats(first_batch[time_name])
        first_signal = _to_floats(first_batch[signal_names[0]])
        scale, time_axis, notes = detect_time_scale(
            time_name, times, first_signal, has_ecg_label(labels, options), options
        )

    def read_batches() -> Iterator[tuple[Floats, Floats]]:
        for batch in chain([first_batch], batches):
            stamps_us = scale.stamps_us(_to_floats(batch[time_name])) if time_name else np.zeros(len(batch))
            yield stamps_us, np.column_stack([_to_floats(batch[name]) for name in signal_names])

    source = build_table_source(
        path, "Parquet", labels, SignalRows.collect(labels, read_batches(), options), time_axis, options
    )
    return replace(source, notes=[*source.notes, *notes])


def _row_groups(file: Any) -> list[Any]:
    return [file.metadata.row_group(index) for index in range(file.num_row_groups)]


def _to_floats(column: Any) -> Floats:
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.int64())
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), np.float64)
