"""Beats, means and windows. Storing a row again changes nothing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import ColumnElement, Connection, Table, and_, func, select

from neurobeat_service.store.database import insert
from neurobeat_service.store.tables import beats, channels, means, stays, windows
from neurobeat_service.thinning import TrendTable
from neurobeat_streaming.core.fitting import WindowFit
from neurobeat_streaming.core.heart.events import STATUSES
from neurobeat_streaming.core.monitor import Findings

Row = dict[str, Any]


@dataclass(frozen=True)
class Span:
    """Both ends count."""

    start_us: int = -(2**62)
    end_us: int = 2**62


@dataclass
class NewRows:
    """Gathered over a batch, so that each table takes one statement."""

    beats: list[Row] = field(default_factory=list)
    means: list[Row] = field(default_factory=list)
    windows: list[Row] = field(default_factory=list)

    @classmethod
    def joined(cls, parts: list["NewRows"]) -> "NewRows":
        return cls(*([row for part in parts for row in getattr(part, name)] for name in ("beats", "means", "windows")))

    def add_findings(self, stay_id: str, findings: Findings, earlier_dose: float) -> None:
        self.beats += [
            {"stay": stay_id, "time_us": time_us, "rr_ms": None if math.isnan(rr) else rr, "status": STATUSES[code]}
            for run in findings.beats
            for time_us, rr, code in zip(run.times_us.tolist(), run.rr_ms.tolist(), run.status.tolist(), strict=True)
        ]
        self.means += [
            {"stay": stay_id, **vars(mean), "value": mean.value + earlier_dose * (mean.channel == "icp_dose")}
            for mean in findings.means
        ]

    def add_fit(self, stay_id: str, fit: WindowFit) -> None:
        self.windows.append({"stay": stay_id, **vars(fit)})

    def store(self, connection: Connection) -> None:
        seen = sorted({(row["stay"], row["channel"]) for row in self.means})
        _insert_new(connection, channels, [{"stay": stay, "channel": channel} for stay, channel in seen])
        _insert_new(connection, beats, self.beats)
        _insert_new(connection, windows, self.windows)
        _insert_new(connection, means, [row for row in self.means if not row["supplied"]])
        if supplied := [row for row in self.means if row["supplied"]]:
            new = insert(connection, means)
            values = {"value": new.excluded.value, "supplied": True}
            replacing = new.on_conflict_do_update(
                index_elements=list(means.primary_key), set_=values, where=~means.c.supplied
            )
            connection.execute(replacing, supplied)


def _insert_new(connection: Connection, table: Table, rows: list[Row]) -> None:
    if rows:
        connection.execute(insert(connection, table).on_conflict_do_nothing(), rows)


def latest_means(connection: Connection, which_stays: ColumnElement[bool]) -> Sequence[Any]:
    other = means.alias()
    last_us = select(func.max(other.c.end_us)).where(
        other.c.stay == channels.c.stay, other.c.channel == channels.c.channel
    )
    lasts = select(channels, last_us.scalar_subquery().label("end_us")).join(stays, stays.c.id == channels.c.stay)
    # Materialized, or a planner may walk every mean of a stay to find the last.
    heads = lasts.where(which_stays).cte().prefix_with("MATERIALIZED")
    at_head = and_(means.c.stay == heads.c.stay, means.c.channel == heads.c.channel, means.c.end_us == heads.c.end_us)
    return connection.execute(select(means).join(heads, at_head)).all()


def latest_windows(connection: Connection, which_stays: ColumnElement[bool]) -> Sequence[Any]:
    last_us = select(func.max(windows.c.end_us)).where(windows.c.stay == stays.c.id).scalar_subquery()
    heads = select(stays.c.id, last_us.label("end_us")).where(which_stays).cte().prefix_with("MATERIALIZED")
    at_head = and_(windows.c.stay == heads.c.id, windows.c.end_us == heads.c.end_us)
    return connection.execute(select(windows).join(heads, at_head)).all()


def last_window_us(connection: Connection, stay_id: str) -> Any:
    return connection.scalar(select(func.max(windows.c.end_us)).filter_by(stay=stay_id))


def last_value(connection: Connection, stay_id: str, channel: str) -> Any:
    query = select(means.c.value).filter_by(stay=stay_id, channel=channel)
    return connection.scalar(query.order_by(means.c.end_us.desc()).limit(1))


def windows_in(connection: Connection, stay_id: str, span: Span, limit: int | None = None) -> Sequence[Any]:
    query = select(windows).where(windows.c.stay == stay_id, windows.c.end_us.between(span.start_us, span.end_us))
    return connection.execute(query.order_by(windows.c.end_us).limit(limit)).all()


def beats_in(connection: Connection, stay_id: str, span: Span, limit: int | None = None) -> Sequence[Any]:
    query = select(beats.c.time_us, beats.c.rr_ms, beats.c.status).filter_by(stay=stay_id)
    query = query.where(beats.c.time_us.between(span.start_us, span.end_us))
    return connection.execute(query.order_by(beats.c.time_us).limit(limit)).all()


def trends_in(connection: Connection, stay_id: str, span: Span, names: Sequence[str] = ()) -> TrendTable:
    """With no names, of every channel that the stay has."""
    series = {}
    for name in names or sorted(connection.scalars(select(channels.c.channel).filter_by(stay=stay_id))):
        query = select(means.c.end_us, means.c.value).filter_by(stay=stay_id, channel=name)
        rows = connection.execute(query.where(means.c.end_us.between(span.start_us, span.end_us))).all()
        series[name] = ([row[0] for row in rows], [row[1] for row in rows])
    return TrendTable.of(series)
