"""The tables of `analyze` and of an export: their columns, and their rows as CSV."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, get_type_hints

import numpy as np

from neurobeat_models import Measures
from neurobeat_service.spreadsheets import csv_text
from neurobeat_service.thinning import TrendTable, numbers
from neurobeat_streaming.core.chunks import SECOND_US, Floats, Times
from neurobeat_streaming.core.fitting import MEASURES

Columns = dict[str, type]

ROWS_AT_ONCE = 2000
USUAL_CHANNELS = ("icp", "abp", "cpp", "hr", "amp", "prx", "rap", "cppopt", "icp_dose", "etco2", "pbto2", "cbf")

_ALERT_FIELDS: Columns = {
    **dict.fromkeys(("kind", "priority", "channel"), str),
    **{"value": float, "threshold": float, "duration_s": int, "message": str},
}
_ALERT_MOMENTS = ("onset", "escalated", "confirmed", "ended")

# All but the trends, which have a number for each channel. Every table starts with `time` and `elapsed_s`.
COLUMNS: dict[str, Columns] = {
    "beats": {"rr_ms": float, "status": str},
    "windows": {"beats": int, **get_type_hints(Measures), "repaired": int, "reason": str, "start_s": float},
    "alerts": _ALERT_FIELDS | {f"{name}_s": float for name in _ALERT_MOMENTS},
    "events": dict.fromkeys(("kind", "note", "marked_by"), str),
}


@dataclass(frozen=True)
class Rows:
    """`cells` has a list for each column, with None where a value is missing."""

    times_us: Times
    cells: list[list[Any]]

    def elapsed_s(self, start_us: int) -> Floats:
        return (self.times_us - start_us) / SECOND_US


def beat_rows(times_us: Any, rr_ms: Any, statuses: list[str]) -> Rows:
    return _rows(times_us, [numbers(np.asarray(rr_ms, np.float64).round(3)), statuses])


def window_rows(fits: Sequence[Any], start_us: int) -> Rows:
    beats, repaired, reasons = fields_of(fits, ("beats", "repaired", "reason"))
    measures = [[fit.measures.get(name) for fit in fits] for name in MEASURES]
    return _rows([fit.end_us for fit in fits], [beats, *measures, repaired, reasons, _since(fits, "start", start_us)])


def trend_rows(trends: TrendTable) -> Rows:
    return _rows(trends.times_us, [numbers(column) for column in trends.values.T])


def alert_rows(alerts: Sequence[Any], start_us: int) -> Rows:
    moments = [_since(alerts, name, start_us) for name in _ALERT_MOMENTS]
    return _rows([alert.raised_us for alert in alerts], fields_of(alerts, _ALERT_FIELDS) + moments)


def event_rows(events: Sequence[Any]) -> Rows:
    return _rows([event.time_us for event in events], fields_of(events, COLUMNS["events"]))


def csv_heading(columns: Columns) -> str:
    return csv_text([["time", "elapsed_s", *columns]])


def csv_lines(columns: Columns, rows: Rows, start_us: int, *, has_clock: bool = True) -> str:
    times: Any = [""] * len(rows.times_us)
    if has_clock:
        times = np.datetime_as_string(rows.times_us.astype("datetime64[us]"), timezone="UTC").tolist()
    cells = [(_texts if kind is str else _plain)(own) for kind, own in zip(columns.values(), rows.cells, strict=True)]
    # Only text can need quotes, and the csv module would look for the need in every digit.
    lines = map(",".join, zip(times, map(str, rows.elapsed_s(start_us).tolist()), *cells, strict=True))
    return "\n".join([*lines, ""])


def _texts(cells: list[Any]) -> list[str]:
    safe = {cell: csv_text([[cell]])[:-1] if cell else "" for cell in set(cells)}
    return [safe[cell] for cell in cells]


def _plain(cells: list[Any]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in cells]


def _rows(times_us: Any, cells: list[list[Any]]) -> Rows:
    return Rows(np.asarray(times_us, np.int64), cells)


def fields_of(items: Sequence[Any], names: Iterable[str]) -> list[list[Any]]:
    return [[getattr(item, name) for item in items] for name in names]


def _since(items: Sequence[Any], moment: str, start_us: int) -> list[float | None]:
    (times_us,) = fields_of(items, [f"{moment}_us"])
    return [None if time_us is None else (time_us - start_us) / SECOND_US for time_us in times_us]
