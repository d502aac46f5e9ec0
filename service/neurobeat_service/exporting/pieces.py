"""What to export, and its rows from the store, a bounded piece at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, Self

from sqlalchemy import Connection

from neurobeat_service.errors import RefusalError
from neurobeat_service.exporting import columns, icm
from neurobeat_service.exporting.columns import COLUMNS, Columns, Rows
from neurobeat_service.settings.exporting import DecimalMark, ExportFormat, TableName
from neurobeat_service.store import alerts, series, stays
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import events_in
from neurobeat_service.thinning import TrendTable
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import DAY_US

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
        channels = icm.channel_order(series.channels_of(connection, stay.id), *(icm.HELD if is_icm(format) else ()))
        return cls(stay, format=format, channels=channels, **choices)

    @property
    def columns(self) -> Columns:
        return COLUMNS.get(self.table) or dict.fromkeys(self.channels, float)


def is_icm(format: ExportFormat) -> bool:
    return format.startswith("icm-")


def trend_pieces(database: Database, export: Export, from_us: int) -> Iterator[TrendTable]:
    """A day at a time. None is empty."""
    read = icm.trends_with_windows if is_icm(export.format) else series.trends_in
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
        yield from map(columns.trend_rows, trend_pieces(database, export, from_us))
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
        return columns.beat_rows(*columns.fields_of(beats, ("time_us", "rr_ms", "status")))
    if export.table == "windows":
        return columns.window_rows(series.windows_in(connection, stay.id, span, columns.ROWS_AT_ONCE), stay.start_us)
    if export.table == "events":
        return columns.event_rows(events_in(connection, stay.id, span))
    raised = [alert for alert in alerts_of(connection, stay.id) if span.start_us <= alert.raised_us <= span.end_us]
    return columns.alert_rows(raised, stay.start_us)


def _check_kept(connection: Connection, export: Export) -> None:
    """Or the export would end early, and look whole."""
    if stays.get(connection, export.stay.id) is None:
        raise RefusalError("The stay was erased or joined to another during the export.")
