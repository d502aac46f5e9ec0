"""Writing and querying a stay's beats, means and windows. Writes are idempotent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from sqlalchemy import Column, ColumnElement, Connection, Select, Table, and_, delete, func, literal, select, tuple_

from neurobeat_service.store import points, tables
from neurobeat_service.store.database import insert
from neurobeat_service.store.points import PointValues, Span
from neurobeat_service.store.rows import LatestMeanRow, WindowRow
from neurobeat_service.store.tables import CURRENT, blocks, channels, stays, windows
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core.channels import TILE_CHANNELS
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.heart.types import STATUSES
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.window_fit import CHARTED_MEASURES, MEASURES, TILE_MEASURES, WindowFit

# The names of two series, which no channel of means can have. BEATS has each beat's corrected RR interval.
# MODELLED_RR has the interval that the models use, only for the few beats where it differs.
BEATS = "beats"
MODELLED_RR = "rr"

_INDEXED_MEASURES = [name for name in MEASURES if name in windows.c]
_CURRENT_STAY_IDS = select(stays.c.id).where(CURRENT)

_ValueOrValues = TypeVar("_ValueOrValues", float, Floats)
# `end_us`, `reason`, `valid`, and then the values of `CHARTED_MEASURES`.
ChartedWindowRow = tuple[int, str | None, bool | None, *tuple[float | None, ...]]


class BeatRow(NamedTuple):
    """A stored beat, with the corrected RR interval that ends at it and the interval that the models use."""

    time_us: int
    rr_ms: float | None
    status: str
    modelled_ms: float | None


@dataclass
class SeriesRows:
    """New rows that are collected over a batch of results, so that each table needs only one statement."""

    # The flag of a beat is its status code.
    beats: list[PointValues] = field(default_factory=list)
    # The flag of a mean is 1 if the feed supplied it, and 0 if it was derived.
    means: list[PointValues] = field(default_factory=list)
    windows: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def concatenate(cls, parts: list["SeriesRows"]) -> "SeriesRows":
        """Join the rows of several stays."""
        joined = cls()
        for part in parts:
            joined.beats += part.beats
            joined.means += part.means
            joined.windows += part.windows
        return joined

    @property
    def earliest_us(self) -> int | None:
        """The time of the earliest beat or mean."""
        return min((row["time_us"] for row in (*self.beats, *self.means)), default=None)

    def add_output(self, stay_id: str, output: MonitorOutput, earlier_dose: float) -> None:
        """Add a monitor's beats and means. `earlier_dose` is the ICP dose from before a join, or 0."""
        for beats in output.beats:
            columns = beats.times_us, beats.rr_ms, beats.status, beats.modelled_ms
            for time_us, rr_ms, status, modelled_ms in zip(*(column.tolist() for column in columns), strict=True):
                rr_ms = _nan_to_none(rr_ms)
                modelled_ms = _nan_to_none(modelled_ms)
                self.beats.append(_point(stay_id, BEATS, time_us, rr_ms, status))
                if modelled_ms != rr_ms:
                    self.beats.append(_point(stay_id, MODELLED_RR, time_us, modelled_ms, 0))
        for mean in output.means:
            value = _add_earlier_dose(mean.value, mean.channel, earlier_dose)
            self.means.append(_point(stay_id, mean.channel, mean.end_us, value, int(mean.supplied)))

    def add_fit(self, stay_id: str, fit: WindowFit) -> None:
        """Add a window. The measures that have a column of their own are stored there too."""
        indexed = {name: fit.measures.get(name) for name in _INDEXED_MEASURES}
        self.windows.append({"stay": stay_id, **vars(fit), **indexed})

    def write(self, connection: Connection) -> None:
        """Write all the rows to the store."""
        points.upsert_rows(connection, self.beats + self.means)
        _upsert_latest_means(connection, self.means)
        if self.windows:
            connection.execute(insert(connection, windows).on_conflict_do_nothing(), self.windows)


def move_series(connection: Connection, later_id: str, earlier_id: str, earlier_dose: float) -> None:
    """Move a stay's beats and means to the earlier stay that it is joined to, and continue that stay's ICP dose."""
    latest = connection.execute(delete(channels).filter_by(stay=later_id).returning(channels)).all()
    for name in (BEATS, MODELLED_RR, *(row.channel for row in latest)):
        moved = points.read(connection, later_id, name, Span())
        points.remove(connection, later_id, [name])
        values = _add_earlier_dose(moved.values, name, earlier_dose)
        points.merge_into_blocks(connection, earlier_id, name, replace(moved, values=values))
    means = []
    for row in latest:
        value = _add_earlier_dose(row.value, row.channel, earlier_dose)
        means.append(_point(earlier_id, row.channel, row.end_us, value, row.supplied))
    _upsert_latest_means(connection, means)


def latest_means(connection: Connection, stay_filter: ColumnElement[bool]) -> Sequence[LatestMeanRow]:
    """Read the latest mean of each channel of the stays that match a filter."""
    stay_ids = select(stays.c.id).where(stay_filter)
    return connection.execute(select(channels).where(channels.c.stay.in_(stay_ids))).all()


def latest_mean_value(connection: Connection, stay_id: str, channel: str) -> float | None:
    """Read the latest mean of one channel."""
    value: float | None = connection.scalar(select(channels.c.value).filter_by(stay=stay_id, channel=channel))
    return value


def latest_windows(connection: Connection, stay_filter: ColumnElement[bool]) -> Sequence[WindowRow]:
    """Read the latest window of each stay that matches a filter."""
    last_end_us = select(func.max(windows.c.end_us)).where(windows.c.stay == stays.c.id).scalar_subquery()
    # Without MATERIALIZED, the query planner may scan all the windows of a stay to find the last.
    latest = select(stays.c.id, last_end_us.label("end_us")).where(stay_filter).cte().prefix_with("MATERIALIZED")
    is_latest = and_(windows.c.stay == latest.c.id, windows.c.end_us == latest.c.end_us)
    return connection.execute(select(windows).join(latest, is_latest)).all()


def last_window_us(connection: Connection, stay_id: str) -> int | None:
    """Return the end of a stay's latest window."""
    end_us: int | None = connection.scalar(select(func.max(windows.c.end_us)).filter_by(stay=stay_id))
    return end_us


def windows_in(connection: Connection, stay_id: str, span: Span, limit: int | None = None) -> Sequence[WindowRow]:
    """Read the windows that end within a span, oldest first."""
    return connection.execute(_select_windows(stay_id, span, windows).limit(limit)).all()


def charted_windows_in(connection: Connection, stay_id: str, span: Span) -> Sequence[ChartedWindowRow]:
    """Read the windows that end within a span, as tuples of `end_us`, `reason`, `valid` and `CHARTED_MEASURES`."""
    columns = [windows.c.end_us, windows.c.reason, windows.c.valid, *map(_measure_column, CHARTED_MEASURES)]
    return connection.execute(_select_windows(stay_id, span, *columns)).all()


def beats_in(connection: Connection, stay_id: str, span: Span, limit: int | None = None) -> Sequence[BeatRow]:
    """Read the beats within a span, oldest first."""
    beats = points.read(connection, stay_id, BEATS, span, limit)
    modelled = points.read(connection, stay_id, MODELLED_RR, span, limit)
    modelled_ms = dict(zip(modelled.times_us.tolist(), modelled.values.tolist(), strict=True))
    columns = beats.times_us.tolist(), beats.values.tolist(), beats.flags.tolist()
    return [
        BeatRow(time_us, _nan_to_none(rr_ms), STATUSES[status], _nan_to_none(modelled_ms.get(time_us, rr_ms)))
        for time_us, rr_ms, status in zip(*columns, strict=True)
    ]


def stay_channels(connection: Connection, stay_id: str) -> list[str]:
    """Return the sorted names of the channels for which a stay has means."""
    return sorted(connection.scalars(select(channels.c.channel).filter_by(stay=stay_id)))


def first_mean_us(connection: Connection, stay_id: str, from_us: int) -> int | None:
    """Return the time of a stay's first mean of any channel at or after a given time."""
    times_us: list[int] = []
    for name in stay_channels(connection, stay_id):
        times_us += points.read(connection, stay_id, name, Span(from_us), limit=1).times_us.tolist()
    return min(times_us, default=None)


def trends_in(connection: Connection, stay_id: str, span: Span, names: Sequence[str] = ()) -> TrendTable:
    """Read the means of the named channels within a span. With no names, read every channel that the stay has."""
    columns = {}
    for name in names or stay_channels(connection, stay_id):
        # The series of beats are not channels, so their names give an empty column.
        series_name = "" if name in (BEATS, MODELLED_RR) else name
        means = points.read(connection, stay_id, series_name, span)
        columns[name] = means.times_us, means.values
    return TrendTable.from_series(columns)


@dataclass
class WardExtremes:
    """The minimum and maximum of `TILE_CHANNELS` and `TILE_MEASURES` in equal time bins, for every current stay."""

    start_us: int
    bin_us: int
    bins: int
    # By stay and then by name, an array with a row of minima and a row of maxima. An empty bin has NaN.
    extremes: dict[str, dict[str, Floats]] = field(default_factory=dict)

    @property
    def end_us(self) -> int:
        """The end of the last bin."""
        return self.start_us + self.bins * self.bin_us

    def read(self, connection: Connection) -> None:
        """Fill the bins from the store."""
        # Rows are read before blocks, since a row may be packed meanwhile.
        self._read_rows(connection)
        self._read_blocks(connection)
        self._read_windows(connection)

    def _read_rows(self, connection: Connection) -> None:
        columns = tables.points.c
        query = self._select_extremes(columns.time_us, [columns.stay, columns.series], [columns.value])
        for stay_id, name, index, low, high in connection.execute(query.where(columns.series.in_(TILE_CHANNELS))):
            self._set_bin(stay_id, name, index, low, high)

    def _read_blocks(self, connection: Connection) -> None:
        overlaps = blocks.c.start_us.between(self.start_us - points.BLOCK_US, self.end_us)
        query = select(blocks).where(blocks.c.stay.in_(_CURRENT_STAY_IDS), blocks.c.series.in_(TILE_CHANNELS), overlaps)
        for row in connection.execute(query):
            block = points.decode_blocks([(row.start_us, row.points)])
            block = block[(block.times_us >= self.start_us) & (block.times_us < self.end_us)]
            indices = (block.times_us - self.start_us) // self.bin_us
            lows, highs = self._array(row.stay, row.series)
            np.fmin.at(lows, indices, block.values)
            np.fmax.at(highs, indices, block.values)

    def _read_windows(self, connection: Connection) -> None:
        measures = [_measure_column(name) for name in TILE_MEASURES]
        query = self._select_extremes(windows.c.end_us, [windows.c.stay], measures)
        for stay_id, index, *extremes in connection.execute(query.where(windows.c.valid)):
            for name, low, high in zip(TILE_MEASURES, extremes[::2], extremes[1::2], strict=True):
                self._set_bin(stay_id, name, index, low, high)

    def _select_extremes(
        self, time_us: Column[Any], keys: Sequence[Column[Any]], values: Sequence[ColumnElement[Any]]
    ) -> "Select[*tuple[Any, ...]]":
        """Build a query for the keys, the bin's index, and each value's min and max. The first key is the stay."""
        index = ((time_us - literal(self.start_us, time_us.type)) // self.bin_us).label("bin")
        extremes = [extreme(value) for value in values for extreme in (func.min, func.max)]
        conditions = keys[0].in_(_CURRENT_STAY_IDS), time_us >= self.start_us, time_us < self.end_us
        return select(*keys, index, *extremes).where(*conditions).group_by(*keys, "bin")

    def _set_bin(self, stay_id: str, name: str, index: int, low: float | None, high: float | None) -> None:
        extremes = self._array(stay_id, name)
        extremes[0, index] = low
        extremes[1, index] = high

    def _array(self, stay_id: str, name: str) -> Floats:
        """Return the minima and maxima of one series, which are created on first use."""
        by_name = self.extremes.setdefault(stay_id, {})
        if name not in by_name:
            by_name[name] = np.full((2, self.bins), np.nan)
        return by_name[name]


def _measure_column(name: str) -> ColumnElement[Any]:
    """A numeric measure in a query: its own column, which an index covers, or else its value in the JSON column."""
    return windows.c[name] if name in _INDEXED_MEASURES else windows.c.measures[name].as_float()


def _nan_to_none(value: float) -> float | None:
    return None if math.isnan(value) else value


def _add_earlier_dose(value: _ValueOrValues, channel: str, earlier_dose: float) -> _ValueOrValues:
    """Continue the ICP dose, which is cumulative, from the earlier part of a joined stay."""
    offset = earlier_dose if channel == "icp_dose" else 0.0
    return value + offset


def _point(stay_id: str, name: str, time_us: int, value: float | None, flag: int) -> PointValues:
    return {"stay": stay_id, "series": name, "time_us": time_us, "value": value, "flag": flag}


def _upsert_latest_means(connection: Connection, means: list[PointValues]) -> None:
    """Keep each channel's latest mean in the table `channels`. At equal times, a supplied mean wins."""
    if not means:
        return
    in_order = sorted(means, key=lambda row: (row["time_us"], row["flag"]))
    latest = {(row["stay"], row["series"]): row for row in in_order}
    rows = [
        {"stay": stay, "channel": channel, "end_us": row["time_us"], "value": row["value"], "supplied": row["flag"] > 0}
        for (stay, channel), row in latest.items()
    ]
    statement = insert(connection, channels)
    new = statement.excluded
    values = {name: new[name] for name in ("end_us", "value", "supplied")}
    is_newer = tuple_(new.end_us, new.supplied) > tuple_(channels.c.end_us, channels.c.supplied)
    upsert = statement.on_conflict_do_update(index_elements=channels.primary_key, set_=values, where=is_newer)
    connection.execute(upsert, rows)


def _select_windows(stay_id: str, span: Span, *columns: Table | ColumnElement[Any]) -> "Select[*tuple[Any, ...]]":
    query = select(*columns).where(windows.c.stay == stay_id, windows.c.end_us.between(span.start_us, span.end_us))
    return query.order_by(windows.c.end_us)
