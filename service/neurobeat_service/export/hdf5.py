"""Trends and events in the layout of an ICM+ HDF5 export."""

from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from neurobeat_service import DISCLAIMER
from neurobeat_service.export import tables
from neurobeat_service.export.tables import Export
from neurobeat_service.times import to_datetime
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.trends import trend_unit
from neurobeat_streaming.core.trends.grid import EPOCH_US

_INVALID = -99999
_TEXT = h5py.string_dtype()


def write_hdf5(path: Path, export: Export, pieces: Iterable[TrendTable], events: Sequence[Any]) -> None:
    # No lock: the file is ours alone, and some file systems have none to give.
    with h5py.File(path, "w", locking=False) as file:
        for group in ("waves", "numerics"):
            file.create_group(group)
        stamps_us = _write_trends(file, export, pieces)
        _write_events(file, export, events)
        if stamps_us:
            # The wall clock alone cannot tell the two passes of an hour that it shows twice.
            file["aux/neurobeat/firstRowUtc"] = np.int64(stamps_us[0])
        start_us, end_us = (stamps_us[0] - EPOCH_US, stamps_us[-1]) if stamps_us else (export.stay.start_us,) * 2
        for name, value in _about(export, start_us, end_us).items():
            file.attrs[name] = np.array([value], _TEXT)


def _write_trends(file: Any, export: Export, pieces: Iterable[TrendTable]) -> list[int]:
    """Returns the first and last stamp of each piece."""
    names = ["datetime", *("datetime_" if name == "datetime" else name for name in export.channels)]
    table = _table(file, "summaries/minutes", np.zeros(0, [(name, "<f8") for name in names]))
    table.attrs["units"] = np.array([trend_unit(name) or "" for name in names], _TEXT)
    stamps_us = []
    for trends in pieces:
        cells = np.column_stack([tables.serial_days(trends.times_us, export.zone), trends.values])
        table.resize((len(table) + len(cells),))
        table[-len(cells) :] = np.ascontiguousarray(np.nan_to_num(cells, nan=_INVALID)).view(table.dtype)[:, 0]
        stamps_us += trends.times_us[[0, -1]].tolist()
    return stamps_us


def _write_events(file: Any, export: Export, events: Sequence[Any]) -> None:
    times_us = np.array([event.time_us for event in events], np.int64)
    clock_us = tables.wall_clock_us(times_us, export.zone)
    stamp = "<i8" if (clock_us < 0).any() else "<u8"
    rows = [(event.kind, time_us, 0, event.note) for event, time_us in zip(events, clock_us.tolist(), strict=True)]
    fields = [("eventname", _TEXT), ("starttime", stamp), ("duration", "<u8"), ("comment", _TEXT)]
    _table(file, "annotations/events", np.array(rows, fields))
    file["aux/neurobeat/eventsUtc"] = times_us


def _table(file: Any, name: str, rows: Any) -> Any:
    table = file.create_dataset(name, data=rows, maxshape=(None,), chunks=(1000,), compression="gzip")
    fields = {f"FIELD_{place}_NAME": field for place, field in enumerate(rows.dtype.names)}
    for key, value in {"CLASS": "TABLE", "VERSION": "3.0", "TITLE": name, **fields}.items():
        table.attrs[key] = np.bytes_(value)
    return table


def _about(export: Export, start_us: int, end_us: int) -> dict[str, str]:
    about = {
        "formatVersion": "1.3",
        "protocol": "Generic",
        "dataProcessingSoftware": f"neurobeat {version('neurobeat')}",
        "dateTimeFormat": "yyyy/mm/dd hh:nn:ss",
        "duration": f"{(end_us - start_us) // SECOND_US} seconds",
        "invalidValue": str(_INVALID),
        "timeZone": str(export.zone),
        "simulated": str(export.stay.simulated).lower(),
        "stay": export.stay.id,
        "disclaimer": DISCLAIMER,
    }
    clocks_us = tables.wall_clock_us(np.array([start_us, end_us]), export.zone).tolist()
    for name, clock_us in zip(("dataStartTime", "dataEndTime"), clocks_us, strict=True):
        about |= {name: f"{to_datetime(clock_us):%Y/%m/%d %H:%M:%S}", f"{name}Unix": str(clock_us // SECOND_US)}
    return about
