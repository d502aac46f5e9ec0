"""The ICM+ HDF5 export: trends and events in the layout that ICM+ writes."""

from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from neurobeat_service import DISCLAIMER
from neurobeat_service.export import icm
from neurobeat_service.export.queries import ExportRequest
from neurobeat_service.store.rows import EventRow
from neurobeat_service.times import to_datetime
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.trends import trend_unit
from neurobeat_streaming.core.trends.grid import EPOCH_US

# What ICM+ writes in place of a missing value.
_INVALID_VALUE = -99999
_STRING_TYPE = h5py.string_dtype()
_ROWS_PER_CHUNK = 1000


def write_hdf5(path: Path, export: ExportRequest, batches: Iterable[TrendTable], events: Sequence[EventRow]) -> None:
    """Write a stay's trends and events as an ICM+ HDF5 file."""
    # Locking is off: no other process uses the file, and some file systems do not support locks.
    with h5py.File(path, "w", locking=False) as file:
        for group in ("waves", "numerics"):
            file.create_group(group)
        edge_times_us = _write_trends(file, export, batches)
        _write_events(file, export, events)
        if edge_times_us:
            # A local time is ambiguous in the hour that repeats when the clocks go back, so UTC is stored too.
            file["aux/neurobeat/firstRowUtc"] = np.int64(edge_times_us[0])
            # A row's time is the end of its epoch.
            start_us = edge_times_us[0] - EPOCH_US
            end_us = edge_times_us[-1]
        else:
            start_us = export.stay.start_us
            end_us = start_us
        for name, value in _root_attributes(export, start_us, end_us).items():
            file.attrs[name] = np.array([value], _STRING_TYPE)


def _write_trends(file: h5py.File, export: ExportRequest, batches: Iterable[TrendTable]) -> list[int]:
    """Write the table of trends, and return the times of the first and last row of each batch."""
    # A channel that is called `datetime` must not clash with the time column.
    names = ["datetime", *("datetime_" if name == "datetime" else name for name in export.channels)]
    table = _create_table(file, "summaries/minutes", np.zeros(0, [(name, "<f8") for name in names]))
    table.attrs["units"] = np.array([trend_unit(name) or "" for name in names], _STRING_TYPE)
    edge_times_us = []
    for trends in batches:
        cells = np.column_stack([icm.serial_days(trends.times_us, export.zone), trends.values])
        cells = np.ascontiguousarray(np.nan_to_num(cells, nan=_INVALID_VALUE))
        records = cells.view(table.dtype)[:, 0]
        table.resize((len(table) + len(records),))
        table[-len(records) :] = records
        edge_times_us += trends.times_us[[0, -1]].tolist()
    return edge_times_us


def _write_events(file: h5py.File, export: ExportRequest, events: Sequence[EventRow]) -> None:
    times_us = np.array([event.time_us for event in events], np.int64)
    local_us = icm.local_times_us(times_us, export.zone)
    # ICM+ uses an unsigned type, which cannot hold a time before 1970.
    time_type = "<i8" if (local_us < 0).any() else "<u8"
    rows = [(event.kind, time_us, 0, event.note) for event, time_us in zip(events, local_us.tolist(), strict=True)]
    fields = [("eventname", _STRING_TYPE), ("starttime", time_type), ("duration", "<u8"), ("comment", _STRING_TYPE)]
    _create_table(file, "annotations/events", np.array(rows, fields))
    file["aux/neurobeat/eventsUtc"] = times_us


def _create_table(file: h5py.File, name: str, records: NDArray[np.void]) -> h5py.Dataset:
    """Create a resizable dataset with the attributes that mark it as an HDF5 table."""
    table = file.create_dataset(name, data=records, maxshape=(None,), chunks=(_ROWS_PER_CHUNK,), compression="gzip")
    attributes = {"CLASS": "TABLE", "VERSION": "3.0", "TITLE": name}
    for index, field in enumerate(records.dtype.names or ()):
        attributes[f"FIELD_{index}_NAME"] = field
    for key, value in attributes.items():
        table.attrs[key] = np.bytes_(value)
    return table


def _root_attributes(export: ExportRequest, start_us: int, end_us: int) -> dict[str, str]:
    attributes = {
        "formatVersion": "1.3",
        "protocol": "Generic",
        "dataProcessingSoftware": f"neurobeat {version('neurobeat')}",
        "dateTimeFormat": "yyyy/mm/dd hh:nn:ss",
        "duration": f"{(end_us - start_us) // SECOND_US} seconds",
        "invalidValue": str(_INVALID_VALUE),
        "timeZone": str(export.zone),
        "simulated": str(export.stay.simulated).lower(),
        "stay": export.stay.id,
        "disclaimer": DISCLAIMER,
    }
    local_span_us = icm.local_times_us(np.array([start_us, end_us]), export.zone).tolist()
    for name, local_us in zip(("dataStartTime", "dataEndTime"), local_span_us, strict=True):
        attributes[name] = f"{to_datetime(local_us):%Y/%m/%d %H:%M:%S}"
        attributes[f"{name}Unix"] = str(local_us // SECOND_US)
    return attributes
