"""The tables of `analyze` and of an export: their columns, and their rows as CSV.

Trends in the manner of ICM+: one table in local wall-clock time, with the latest window's measures in each row.

What to export, and its rows from the store, a bounded piece at a time.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, Self, get_type_hints

import numpy as np
from sqlalchemy import Connection

from neurobeat_models import Measures
from neurobeat_service.errors import UserError
from neurobeat_service.files import csv_text
from neurobeat_service.settings import DecimalMark, ExportFormat, TableName
from neurobeat_service.store import alerts, series, stays
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import events_in
from neurobeat_service.times import now_us, to_datetime
from neurobeat_service.trend_table import TrendTable, numbers
from neurobeat_streaming.core.chunks import DAY_US, SECOND_US, Floats, Times
from neurobeat_streaming.core.trends import trend_unit
from neurobeat_streaming.core.window_fit import MEASURES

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


HELD = ("d", "u_plus_v", "lfn", "hfn")
# The next window closes 64 beats later, which is 128 s at 30 beats a minute.
STALE_US = 140 * SECOND_US
_SERIAL_DAY_OF_1970 = 25_569


def channel_order(present: Iterable[str], *extra: str) -> list[str]:
    """The usual channels are always there, so that a site's tools find each column in its place."""
    return list(dict.fromkeys([*USUAL_CHANNELS, *extra, *sorted(present)]))


def trends_with_windows(connection: Connection, stay_id: str, span: series.Span, names: Sequence[str]) -> TrendTable:
    """A valid window's measures hold until the next window, valid or not, or until they are stale."""
    trends = series.trends_in(connection, stay_id, span, names)
    windows = series.windows_in(connection, stay_id, series.Span(span.start_us - STALE_US, span.end_us))
    if not windows:
        return trends
    ends_us = np.array([window.end_us for window in windows])
    measures = [[row.measures.get(name) if row.measures["valid"] else None for name in HELD] for row in windows]
    latest = np.searchsorted(ends_us, trends.times_us, "right") - 1
    is_fresh = (latest >= 0) & (trends.times_us - ends_us[latest] <= STALE_US)
    values, held = trends.values.copy(), [trends.channels.index(name) for name in HELD]
    values[np.ix_(is_fresh, held)] = np.array(measures, float)[latest[is_fresh]]
    return TrendTable(trends.channels, trends.times_us, values)


def wall_clock_us(times_us: Times, zone: tzinfo) -> Times:
    offsets = [to_datetime(time_us).astimezone(zone).utcoffset() for time_us in times_us.tolist()]
    return times_us + np.array(offsets, "timedelta64[us]").astype(np.int64)


def serial_days(times_us: Times, zone: tzinfo) -> Floats:
    return wall_clock_us(times_us, zone) / DAY_US + _SERIAL_DAY_OF_1970


def text_heading(names: Iterable[str], decimal: DecimalMark) -> bytes:
    # ASCII, which reads the same in every encoding that a site's tools may assume.
    labels = [f"{name}[{trend_unit(name)}]".replace("·", "*") if trend_unit(name) else name for name in names]
    return _line(["DateTime", *labels], decimal)


def text_lines(trends: TrendTable, zone: tzinfo, decimal: DecimalMark) -> list[bytes]:
    return [
        _line([f"{day:.10f}", *("" if value is None else repr(value) for value in numbers(row))], decimal)
        for day, row in zip(serial_days(trends.times_us, zone).tolist(), trends.values, strict=True)
    ]


def _line(cells: list[str], decimal: DecimalMark) -> bytes:
    return f"{';'.join(cells).replace('.', ',') if decimal == 'comma' else ','.join(cells)}\r\n".encode()


_BEATS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Export:
    """`channels` are settled at the start, since the heading goes out before the rest is read."""

    stay: Any
    span: series.Span
    format: ExportFormat
    table: TableName
    zone: tzinfo
    decimal: DecimalMark
    channels: list[str]

    @classmethod
    def of(cls, connection: Connection, stay: Any, format: ExportFormat, **choices: Any) -> Self:
        channels = channel_order(series.channels_of(connection, stay.id), *(HELD if is_icm(format) else ()))
        return cls(stay, format=format, channels=channels, **choices)

    @property
    def columns(self) -> Columns:
        return COLUMNS.get(self.table) or dict.fromkeys(self.channels, float)


def is_icm(format: ExportFormat) -> bool:
    return format.startswith("icm-")


def trend_pieces(database: Database, export: Export, from_us: int) -> Iterator[TrendTable]:
    """A day at a time. None is empty."""
    read = trends_with_windows if is_icm(export.format) else series.trends_in
    while True:
        with database.reading() as connection:
            first_us = series.first_mean_us(connection, export.stay.id, from_us)
            _check_kept(connection, export)
            if first_us is None or first_us > export.span.end_us:
                return
            from_us = min(first_us + DAY_US, export.span.end_us + 1)
            trends = read(connection, export.stay.id, series.Span(first_us, from_us - 1), export.channels)
        if len(trends.times_us):
            yield trends


def row_pieces(database: Database, export: Export, from_us: int) -> Iterator[Rows]:
    """None is empty, and rows that share a time share a piece."""
    if export.table == "trends":
        yield from map(trend_rows, trend_pieces(database, export, from_us))
        return
    while True:
        with database.reading() as connection:
            rows = _read(connection, export, series.Span(from_us, export.span.end_us))
            _check_kept(connection, export)
        if not len(rows.times_us):
            return
        yield rows
        from_us = int(rows.times_us[-1]) + 1


def alerts_of(connection: Connection, stay_id: str) -> list[Any]:
    """In the order that `analyze` gives them."""
    found = alerts.newest(connection, now_us(), stay_id=stay_id)
    return sorted(found, key=lambda alert: (alert.raised_us, alert.kind, alert.channel or ""))


def _read(connection: Connection, export: Export, span: series.Span) -> Rows:
    stay = export.stay
    if export.table == "beats":
        beats = series.beats_in(connection, stay.id, span, _BEATS_AT_ONCE)
        return beat_rows(*fields_of(beats, ("time_us", "rr_ms", "status")))
    if export.table == "windows":
        return window_rows(series.windows_in(connection, stay.id, span, ROWS_AT_ONCE), stay.start_us)
    if export.table == "events":
        return event_rows(events_in(connection, stay.id, span))
    raised = [alert for alert in alerts_of(connection, stay.id) if span.start_us <= alert.raised_us <= span.end_us]
    return alert_rows(raised, stay.start_us)


def _check_kept(connection: Connection, export: Export) -> None:
    """Or the export would end early, and look whole."""
    if stays.get(connection, export.stay.id) is None:
        raise UserError("The stay was erased or joined to another during the export.")
