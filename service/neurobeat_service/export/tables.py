"""The result tables of `analyze` and of exports: their columns, their rows and their CSV form.

An export reads its rows from the database in batches, so that a long stay needs little memory.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Self, get_type_hints

import numpy as np
from numpy.typing import ArrayLike
from sqlalchemy import Connection

from neurobeat_models import Measures
from neurobeat_service.errors import UserError
from neurobeat_service.files import csv_text
from neurobeat_service.settings import DecimalMark, ExportFormat, TableName
from neurobeat_service.store import alerts, series, stays
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import events_in
from neurobeat_service.store.points import Span
from neurobeat_service.store.rows import AlertRow, BedAlertRow, EventRow, StayRow, WindowRow
from neurobeat_service.times import now_us
from neurobeat_service.trend_table import TrendTable, nan_to_none
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.channels import CHANNELS
from neurobeat_streaming.core.chunks import DAY_US, SECOND_US, Floats, Times
from neurobeat_streaming.core.window_fit import ICM_EXPORT_MEASURES, MEASURES, WindowFit

# The Python type of each column, by name and in order.
ColumnTypes = dict[str, type]

ROWS_PER_BATCH = 2000
_BEATS_PER_BATCH = 50_000

# A window's measures are filled forward for this long. The next window ends 64 beats later: 128 s at 30 beats a minute.
_MAX_WINDOW_AGE_US = 140 * SECOND_US

_ALERT_FIELDS: ColumnTypes = {
    "kind": str,
    "priority": str,
    "channel": str,
    "value": float,
    "threshold": float,
    "duration_s": int,
    "message": str,
}
# An alert's field `onset_us` becomes the column `onset_s`, in seconds from the start, and so on.
_ALERT_TIMES = ("onset", "escalated", "confirmed", "ended")

# The columns that follow `time` and `elapsed_s` in each table. The trends are not here: their columns are the channels.
COLUMNS: dict[str, ColumnTypes] = {
    "beats": {"rr_ms": float, "status": str},
    "windows": {"beats": int, **get_type_hints(Measures), "repaired": int, "reason": str, "start_s": float},
    "alerts": _ALERT_FIELDS | {f"{name}_s": float for name in _ALERT_TIMES},
    "events": {"kind": str, "note": str, "marked_by": str},
}


@dataclass(frozen=True)
class TableRows:
    """A batch of a table's rows, stored by column."""

    times_us: Times
    cells: Sequence[Sequence[object]]  # The cells of each column, with None where a value is missing.

    def elapsed_s(self, start_us: int) -> Floats:
        """Return the time of each row, in seconds since `start_us`."""
        return (self.times_us - start_us) / SECOND_US


@dataclass(frozen=True)
class ExportRequest:
    """What to export from a stay, and in which format."""

    stay: StayRow
    span: Span
    format: ExportFormat
    table: TableName
    zone: tzinfo  # For the ICM+ formats.
    decimal: DecimalMark  # For ICM+ text.
    channels: list[str]  # Fixed at the start, because the header is sent before the rows are read.

    @classmethod
    def for_stay(
        cls,
        connection: Connection,
        stay: StayRow,
        format: ExportFormat,
        *,
        span: Span,
        table: TableName,
        zone: tzinfo,
        decimal: DecimalMark,
    ) -> Self:
        """Describe an export with the channels that the stay has at this moment."""
        measures = ICM_EXPORT_MEASURES if is_icm(format) else ()
        channels = channel_order(series.stay_channels(connection, stay.id), *measures)
        return cls(stay, span, format, table, zone, decimal, channels)

    @property
    def columns(self) -> ColumnTypes:
        """The columns that follow `time` and `elapsed_s`."""
        return COLUMNS.get(self.table) or dict.fromkeys(self.channels, float)


def is_icm(format: ExportFormat) -> bool:
    """Return whether a format is ICM+ text or ICM+ HDF5."""
    return format.startswith("icm-")


def channel_order(present: Iterable[str], *extra: str) -> list[str]:
    """Order the columns of trends: the usual channels, then `extra`, then any other channels by name.

    The usual channels are included even if they have no data, so that a site's tools find each column in its place.
    """
    return list(dict.fromkeys([*CHANNELS, *extra, *sorted(present)]))


def beat_rows(times_us: ArrayLike, rr_ms: Floats | Sequence[float | None], statuses: list[str]) -> TableRows:
    """Build rows of the table of beats. The RR intervals are rounded to 1 µs."""
    rounded_ms = np.asarray(rr_ms, np.float64).round(3)
    return _make_rows(times_us, [nan_to_none(rounded_ms), statuses])


def window_rows(windows: Sequence[WindowFit | WindowRow], start_us: int) -> TableRows:
    """Build rows of the table of windows. A row's time is the end of its window."""
    beats, repaired, reasons = _attribute_columns(windows, ("beats", "repaired", "reason"))
    measures = [[window.measures.get(name) for window in windows] for name in MEASURES]
    starts_s = _elapsed_column(windows, "start_us", start_us)
    return _make_rows([window.end_us for window in windows], [beats, *measures, repaired, reasons, starts_s])


def trend_rows(trends: TrendTable) -> TableRows:
    """Build rows of the table of trends."""
    return _make_rows(trends.times_us, [nan_to_none(column) for column in trends.values.T])


def alert_rows(alerts: Sequence[Alert | AlertRow], start_us: int) -> TableRows:
    """Build rows of the table of alerts. A row's time is when its alert was raised."""
    fields = _attribute_columns(alerts, _ALERT_FIELDS)
    times_s = [_elapsed_column(alerts, f"{name}_us", start_us) for name in _ALERT_TIMES]
    return _make_rows([alert.raised_us for alert in alerts], [*fields, *times_s])


def event_rows(events: Sequence[EventRow]) -> TableRows:
    """Build rows of the table of events."""
    return _make_rows([event.time_us for event in events], _attribute_columns(events, COLUMNS["events"]))


def csv_header(columns: ColumnTypes) -> str:
    """Format the header line of a CSV table."""
    return csv_text([["time", "elapsed_s", *columns]])


def csv_lines(columns: ColumnTypes, rows: TableRows, start_us: int, *, has_clock: bool = True) -> str:
    """Format rows as CSV. If the recording has no real dates and times, the column `time` is empty."""
    if has_clock:
        times = np.datetime_as_string(rows.times_us.astype("datetime64[us]"), timezone="UTC").tolist()
    else:
        times = [""] * len(rows.times_us)
    elapsed = map(str, rows.elapsed_s(start_us).tolist())
    # Only text can need quotes, so the other columns skip the csv module, which would check every digit.
    formatted = [
        _format_text_column(cells) if column_type is str else _format_number_column(cells)
        for column_type, cells in zip(columns.values(), rows.cells, strict=True)
    ]
    lines = map(",".join, zip(times, elapsed, *formatted, strict=True))
    return "\n".join([*lines, ""])


def row_batches(database: Database, export: ExportRequest, from_us: int) -> Iterator[TableRows]:
    """Read an export's rows from `from_us` on. No batch is empty, and rows with the same time are in the same batch."""
    if export.table == "trends":
        yield from map(trend_rows, trend_batches(database, export, from_us))
        return
    while True:
        with database.reading() as connection:
            rows = _read_batch(connection, export, Span(from_us, export.span.end_us))
            _check_stay_exists(connection, export)
        if len(rows.times_us) == 0:
            return
        yield rows
        from_us = int(rows.times_us[-1]) + 1


def trend_batches(database: Database, export: ExportRequest, from_us: int) -> Iterator[TrendTable]:
    """Read an export's trends from `from_us` on, a day at a time. No batch is empty."""
    read_trends = trends_with_measures if is_icm(export.format) else series.trends_in
    while True:
        with database.reading() as connection:
            first_us = series.first_mean_us(connection, export.stay.id, from_us)
            _check_stay_exists(connection, export)
            if first_us is None or first_us > export.span.end_us:
                return
            from_us = min(first_us + DAY_US, export.span.end_us + 1)
            trends = read_trends(connection, export.stay.id, Span(first_us, from_us - 1), export.channels)
        if len(trends.times_us):
            yield trends


def trends_with_measures(connection: Connection, stay_id: str, span: Span, names: Sequence[str]) -> TrendTable:
    """Read trends, with the measures of the latest window in each row. `names` must include those measures.

    A valid window's measures are filled forward until the next window, valid or not, or until they are too old.
    """
    trends = series.trends_in(connection, stay_id, span, names)
    window_span = Span(span.start_us - _MAX_WINDOW_AGE_US, span.end_us)
    windows: Sequence[WindowRow] = series.windows_in(connection, stay_id, window_span)
    if not windows:
        return trends
    ends_us = np.array([window.end_us for window in windows])
    measures = np.array(
        [
            [window.measures.get(name) if window.measures["valid"] else None for name in ICM_EXPORT_MEASURES]
            for window in windows
        ],
        float,
    )
    latest_window = np.searchsorted(ends_us, trends.times_us, "right") - 1
    age_us = trends.times_us - ends_us[latest_window]
    has_window = (latest_window >= 0) & (age_us <= _MAX_WINDOW_AGE_US)
    measure_columns = [trends.channels.index(name) for name in ICM_EXPORT_MEASURES]
    values = trends.values.copy()
    values[np.ix_(has_window, measure_columns)] = measures[latest_window[has_window]]
    return TrendTable(trends.channels, trends.times_us, values)


def read_stay_alerts(connection: Connection, stay_id: str) -> list[BedAlertRow]:
    """Read a stay's alerts, in the order in which `analyze` lists them."""
    found: Sequence[BedAlertRow] = alerts.newest(connection, now_us(), stay_id=stay_id)
    return sorted(found, key=lambda alert: (alert.raised_us, alert.kind, alert.channel or ""))


def _read_batch(connection: Connection, export: ExportRequest, span: Span) -> TableRows:
    """Read the first batch in a span, from any table but the trends."""
    stay = export.stay
    if export.table == "beats":
        beats = series.beats_in(connection, stay.id, span, _BEATS_PER_BATCH)
        times_us = [beat.time_us for beat in beats]
        return beat_rows(times_us, [beat.rr_ms for beat in beats], [beat.status for beat in beats])
    if export.table == "windows":
        return window_rows(series.windows_in(connection, stay.id, span, ROWS_PER_BATCH), stay.start_us)
    if export.table == "events":
        return event_rows(events_in(connection, stay.id, span))
    raised = [
        alert for alert in read_stay_alerts(connection, stay.id) if span.start_us <= alert.raised_us <= span.end_us
    ]
    return alert_rows(raised, stay.start_us)


def _check_stay_exists(connection: Connection, export: ExportRequest) -> None:
    """Fail if the stay has gone. Otherwise the export would end early, and still look complete."""
    if stays.get(connection, export.stay.id) is None:
        raise UserError("The stay was erased or joined to another during the export.")


def _make_rows(times_us: ArrayLike, cells: Sequence[Sequence[object]]) -> TableRows:
    return TableRows(np.asarray(times_us, np.int64), cells)


def _attribute_columns(items: Sequence[object], names: Iterable[str]) -> list[list[object]]:
    """Make a column from each named attribute of the items."""
    return [[getattr(item, name) for item in items] for name in names]


def _elapsed_column(items: Sequence[object], attribute: str, start_us: int) -> list[float | None]:
    """Make a column of seconds since `start_us`, from an attribute that is a time or None."""
    times_us = [getattr(item, attribute) for item in items]
    return [None if time_us is None else (time_us - start_us) / SECOND_US for time_us in times_us]


def _format_text_column(cells: Sequence[object]) -> list[str]:
    """Quote and escape text cells. Most values repeat, so each distinct value is formatted once."""
    formatted = {cell: csv_text([[cell]]).removesuffix("\n") if cell else "" for cell in set(cells)}
    return [formatted[cell] for cell in cells]


def _format_number_column(cells: Sequence[object]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in cells]
