"""Trends in the manner of ICM+: one table in local wall-clock time, with the latest window's measures in each row."""

from collections.abc import Iterable, Sequence
from datetime import tzinfo

import numpy as np
from sqlalchemy import Connection

from neurobeat_service.exporting.columns import USUAL_CHANNELS
from neurobeat_service.settings.exporting import DecimalMark
from neurobeat_service.store import series
from neurobeat_service.thinning import TrendTable, numbers
from neurobeat_service.times import to_datetime
from neurobeat_streaming.core.chunks import DAY_US, SECOND_US, Floats, Times
from neurobeat_streaming.core.trends import trend_unit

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
