"""The database queries of an export. Rows are read in batches, so that a long stay needs little memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Self

import numpy as np
from sqlalchemy import Connection

from neurobeat_service.errors import UserError
from neurobeat_service.export.tables import (
    COLUMNS,
    ROWS_PER_BATCH,
    ColumnTypes,
    TableRows,
    alert_rows,
    beat_rows,
    channel_order,
    event_rows,
    trend_rows,
    window_rows,
)
from neurobeat_service.settings import DecimalMark, ExportFormat, TableName
from neurobeat_service.store import alerts, series, stays
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import events_in
from neurobeat_service.store.points import Span
from neurobeat_service.store.rows import BedAlertRow, StayRow, WindowRow
from neurobeat_service.times import now_us
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core.chunks import DAY_US, SECOND_US
from neurobeat_streaming.core.window_fit import ICM_EXPORT_MEASURES

_BEATS_PER_BATCH = 50_000
# A window's measures are filled forward for this long. The next window ends 64 beats later: 128 s at 30 beats a minute.
_MAX_WINDOW_AGE_US = 140 * SECOND_US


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
