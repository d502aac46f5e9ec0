"""Beats, means and windows. Storing a row again changes nothing.

The lows and highs of every current stay's last hours, in equal bins.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import ColumnElement, Connection, and_, delete, func, literal, select, tuple_

from neurobeat_service.store import points
from neurobeat_service.store.database import insert
from neurobeat_service.store.points import Span as Span
from neurobeat_service.store.tables import CURRENT, blocks, channels, stays, windows
from neurobeat_service.store.tables import points as rows
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.heart.types import STATUSES
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.window_fit import CHARTED, WindowFit

# No channel of means can have these names. The second has the few intervals that the models see otherwise.
BEATS, MODELLED = "beats", "rr"

Row = dict[str, Any]


class BeatRow(NamedTuple):
    time_us: int
    rr_ms: float | None
    status: str
    modelled_ms: float | None


@dataclass
class NewRows:
    """Gathered over a batch, so that each table takes one statement.

    A beat's flag is its status, and a mean's says that it was supplied.
    """

    beats: list[Row] = field(default_factory=list)
    means: list[Row] = field(default_factory=list)
    windows: list[Row] = field(default_factory=list)

    @classmethod
    def joined(cls, parts: list["NewRows"]) -> "NewRows":
        return cls(*([row for part in parts for row in getattr(part, name)] for name in ("beats", "means", "windows")))

    @property
    def earliest_us(self) -> int | None:
        return min((row["time_us"] for row in (*self.beats, *self.means)), default=None)

    def add_findings(self, stay_id: str, findings: MonitorOutput, earlier_dose: float) -> None:
        for run in findings.beats:
            columns = run.times_us, run.rr_ms, run.status, run.modelled_ms
            for time_us, rr_ms, code, modelled_ms in zip(*(column.tolist() for column in columns), strict=True):
                self.beats.append(_point(stay_id, BEATS, time_us, _known(rr_ms), code))
                if _known(modelled_ms) != _known(rr_ms):
                    self.beats.append(_point(stay_id, MODELLED, time_us, _known(modelled_ms), 0))
        for mean in findings.means:
            value = mean.value + earlier_dose * (mean.channel == "icp_dose")
            self.means.append(_point(stay_id, mean.channel, mean.end_us, value, int(mean.supplied)))

    def add_fit(self, stay_id: str, fit: WindowFit) -> None:
        charted = {name: fit.measures.get(name) for name in (*CHARTED, "valid")}
        self.windows.append({"stay": stay_id, **vars(fit), **charted})

    def store(self, connection: Connection) -> None:
        points.add(connection, self.beats + self.means)
        _keep_latest(connection, self.means)
        if self.windows:
            connection.execute(insert(connection, windows).on_conflict_do_nothing(), self.windows)


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value


def _point(stay_id: str, name: str, time_us: int, value: float | None, flag: int) -> Row:
    return {"stay": stay_id, "series": name, "time_us": time_us, "value": value, "flag": flag}


def _keep_latest(connection: Connection, means: list[Row]) -> None:
    last = {(row["stay"], row["series"]): row for row in sorted(means, key=lambda row: (row["time_us"], row["flag"]))}
    rows = [
        {"stay": stay, "channel": channel, "end_us": row["time_us"], "value": row["value"], "supplied": row["flag"] > 0}
        for (stay, channel), row in last.items()
    ]
    if rows:
        new = insert(connection, channels)
        values = {name: new.excluded[name] for name in ("end_us", "value", "supplied")}
        is_newer = tuple_(new.excluded.end_us, new.excluded.supplied) > tuple_(channels.c.end_us, channels.c.supplied)
        connection.execute(
            new.on_conflict_do_update(index_elements=channels.primary_key, set_=values, where=is_newer), rows
        )


def absorb(connection: Connection, later_id: str, earlier_id: str, earlier_dose: float) -> None:
    """Give one stay's beats and means to another, whose ICP dose they carry on."""
    latest = connection.execute(delete(channels).filter_by(stay=later_id).returning(channels)).all()
    for name in (BEATS, MODELLED, *(row.channel for row in latest)):
        moved = points.read(connection, later_id, name, Span())
        points.remove(connection, later_id, [name])
        points.merge(
            connection, earlier_id, name, replace(moved, values=moved.values + earlier_dose * (name == "icp_dose"))
        )
    dosed = [(row, row.value + earlier_dose * (row.channel == "icp_dose")) for row in latest]
    _keep_latest(connection, [_point(earlier_id, row.channel, row.end_us, value, row.supplied) for row, value in dosed])


def latest_means(connection: Connection, which_stays: ColumnElement[bool]) -> Sequence[Any]:
    return connection.execute(select(channels).where(channels.c.stay.in_(select(stays.c.id).where(which_stays)))).all()


def latest_windows(connection: Connection, which_stays: ColumnElement[bool]) -> Sequence[Any]:
    last_us = select(func.max(windows.c.end_us)).where(windows.c.stay == stays.c.id).scalar_subquery()
    # Materialized, or a planner may walk every window of a stay to find the last.
    heads = select(stays.c.id, last_us.label("end_us")).where(which_stays).cte().prefix_with("MATERIALIZED")
    at_head = and_(windows.c.stay == heads.c.id, windows.c.end_us == heads.c.end_us)
    return connection.execute(select(windows).join(heads, at_head)).all()


def last_window_us(connection: Connection, stay_id: str) -> Any:
    return connection.scalar(select(func.max(windows.c.end_us)).filter_by(stay=stay_id))


def last_value(connection: Connection, stay_id: str, channel: str) -> Any:
    return connection.scalar(select(channels.c.value).filter_by(stay=stay_id, channel=channel))


def windows_in(connection: Connection, stay_id: str, span: Span, limit: int | None = None) -> Sequence[Any]:
    return connection.execute(_windows_query(stay_id, span, windows).limit(limit)).all()


def charted_windows_in(connection: Connection, stay_id: str, span: Span) -> Sequence[Any]:
    """Rows of the end, the reason, `valid` and then the charted measures."""
    columns = [windows.c[name] for name in ("end_us", "reason", "valid", *CHARTED)]
    return connection.execute(_windows_query(stay_id, span, *columns)).all()


def _windows_query(stay_id: str, span: Span, *columns: Any) -> Any:
    query = select(*columns).where(windows.c.stay == stay_id, windows.c.end_us.between(span.start_us, span.end_us))
    return query.order_by(windows.c.end_us)


def beats_in(connection: Connection, stay_id: str, span: Span, limit: int | None = None) -> Sequence[BeatRow]:
    found = points.read(connection, stay_id, BEATS, span, limit)
    others = points.read(connection, stay_id, MODELLED, span, limit)
    modelled_ms = dict(zip(others.times_us.tolist(), others.values.tolist(), strict=True))
    return [
        BeatRow(time_us, _known(rr), STATUSES[code], _known(modelled_ms.get(time_us, rr)))
        for time_us, rr, code in zip(found.times_us.tolist(), found.values.tolist(), found.flags.tolist(), strict=True)
    ]


def channels_of(connection: Connection, stay_id: str) -> list[str]:
    return sorted(connection.scalars(select(channels.c.channel).filter_by(stay=stay_id)))


def first_mean_us(connection: Connection, stay_id: str, from_us: int) -> int | None:
    firsts = (points.read(connection, stay_id, name, Span(from_us), 1) for name in channels_of(connection, stay_id))
    return min((time_us for first in firsts for time_us in first.times_us.tolist()), default=None)


def trends_in(connection: Connection, stay_id: str, span: Span, names: Sequence[str] = ()) -> TrendTable:
    """With no names, of every channel that the stay has."""
    found = {
        name: points.read(connection, stay_id, "" if name in (BEATS, MODELLED) else name, span)
        for name in names or channels_of(connection, stay_id)
    }
    return TrendTable.of({name: (means.times_us, means.values) for name, means in found.items()})


CHANNELS = ("icp", "cpp", "hr", "prx")
MEASURES = ("d", "u_plus_v", "lfn", "hfn")
_CURRENT = select(stays.c.id).where(CURRENT)


@dataclass
class Outlines:
    """`found` has, by stay and name, a row of lows and a row of highs, with NaN in an empty bin."""

    start_us: int
    bin_us: int
    bins: int
    found: dict[str, dict[str, Floats]] = field(default_factory=dict)

    @property
    def end_us(self) -> int:
        return self.start_us + self.bins * self.bin_us

    def read(self, connection: Connection) -> None:
        # Rows before blocks, since a row may be packed meanwhile.
        for stay, name, *binned in connection.execute(
            self._binned(rows.c.time_us, [rows.c.stay, rows.c.series], [rows.c.value]).where(
                rows.c.series.in_(CHANNELS)
            )
        ):
            self._add(stay, name, *binned)
        self._read_blocks(connection)
        measures = [windows.c[name] for name in MEASURES]
        for stay, at, *extremes in connection.execute(
            self._binned(windows.c.end_us, [windows.c.stay], measures).where(windows.c.valid)
        ):
            for name, low, high in zip(MEASURES, extremes[::2], extremes[1::2], strict=True):
                self._add(stay, name, at, low, high)

    def _binned(self, time_us: Any, keys: Sequence[Any], values: Sequence[Any]) -> Any:
        at = ((time_us - literal(self.start_us, time_us.type)) // self.bin_us).label("bin")
        extremes = [extreme(value) for value in values for extreme in (func.min, func.max)]
        within = keys[0].in_(_CURRENT), time_us >= self.start_us, time_us < self.end_us
        return select(*keys, at, *extremes).where(*within).group_by(*keys, "bin")

    def _read_blocks(self, connection: Connection) -> None:
        within = blocks.c.start_us.between(self.start_us - points.BLOCK_US, self.end_us)
        query = select(blocks).where(blocks.c.stay.in_(_CURRENT), blocks.c.series.in_(CHANNELS), within)
        for row in connection.execute(query):
            block = points.of_blocks([(row.start_us, row.points)])
            block = block[(block.times_us >= self.start_us) & (block.times_us < self.end_us)]
            lows, highs = self._of(row.stay, row.series)
            np.fmin.at(lows, at := (block.times_us - self.start_us) // self.bin_us, block.values)
            np.fmax.at(highs, at, block.values)

    def _add(self, stay: str, name: str, at: int, low: float | None, high: float | None) -> None:
        outline = self._of(stay, name)
        outline[0, at], outline[1, at] = low, high

    def _of(self, stay: str, name: str) -> Floats:
        if name not in (own := self.found.setdefault(stay, {})):
            own[name] = np.full((2, self.bins), np.nan)
        return own[name]
