"""The questions that the API asks of the store."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from sqlalchemy import ColumnElement, Connection, Select, and_, func, select, tuple_

from neurobeat_service.store.tables import alerts, channels, means, stays, windows

Rows = Sequence[Any]
AlertFilter = Literal["open", "active", "acknowledged", "ended"]

_OPEN = and_(alerts.c.ended_us.is_(None), stays.c.current)
_STATES: dict[AlertFilter, ColumnElement[bool]] = {
    "open": _OPEN,
    "active": and_(_OPEN, alerts.c.acknowledged_us.is_(None)),
    "acknowledged": and_(_OPEN, alerts.c.acknowledged_us.is_not(None)),
    "ended": ~_OPEN,
}


@dataclass(frozen=True)
class Span:
    """Both ends count."""

    start_us: int = -(2**62)
    end_us: int = 2**62


def current_stays(connection: Connection, bed: str | None = None) -> Rows:
    return connection.execute(select(stays).where(_current(bed))).all()


def find_stay(connection: Connection, bed: str, stay_id: str | None) -> Any:
    which = stays.c.current if stay_id is None else stays.c.id == stay_id
    return connection.execute(select(stays).where(stays.c.bed == bed, which)).first()


def latest_means(connection: Connection, bed: str | None = None) -> Rows:
    other = means.alias()
    last_us = select(func.max(other.c.end_us)).where(
        other.c.stay == channels.c.stay, other.c.channel == channels.c.channel
    )
    heads = (
        select(channels, last_us.scalar_subquery().label("end_us"))
        .join(stays, stays.c.id == channels.c.stay)
        .where(_current(bed))
        .cte()
        # Else a planner may walk every mean of a stay to find the last.
        .prefix_with("MATERIALIZED")
    )
    at_head = and_(means.c.stay == heads.c.stay, means.c.channel == heads.c.channel, means.c.end_us == heads.c.end_us)
    return connection.execute(select(means).join(heads, at_head)).all()


def latest_windows(connection: Connection, bed: str | None = None) -> Rows:
    last_us = select(func.max(windows.c.end_us)).where(windows.c.stay == stays.c.id).scalar_subquery()
    heads = select(stays.c.id, last_us.label("end_us")).where(_current(bed)).cte().prefix_with("MATERIALIZED")
    at_head = and_(windows.c.stay == heads.c.id, windows.c.end_us == heads.c.end_us)
    return connection.execute(select(windows).join(heads, at_head)).all()


def windows_in(connection: Connection, stay_id: str, span: Span, limit: int) -> Rows:
    query = select(windows).where(windows.c.stay == stay_id, windows.c.end_us.between(span.start_us, span.end_us))
    return connection.execute(query.order_by(windows.c.end_us).limit(limit)).all()


def channels_of(connection: Connection, stay_id: str) -> list[str]:
    return sorted(connection.scalars(select(channels.c.channel).where(channels.c.stay == stay_id)))


def means_in(connection: Connection, stay_id: str, channel: str, span: Span) -> Rows:
    query = select(means.c.end_us, means.c.value).where(
        means.c.stay == stay_id, means.c.channel == channel, means.c.end_us.between(span.start_us, span.end_us)
    )
    return connection.execute(query.order_by(means.c.end_us)).all()


def alerts_by_id(connection: Connection, ids: Collection[str]) -> Rows:
    return connection.execute(_alerts().where(alerts.c.id.in_(ids)).order_by(alerts.c.raised_us)).all()


def newest_alerts(
    connection: Connection,
    bed: str | None,
    state: AlertFilter | None,
    before: tuple[int, str] | None = None,
    limit: int | None = None,
) -> Rows:
    query = _alerts().order_by(alerts.c.raised_us.desc(), alerts.c.id.desc()).limit(limit)
    if bed is not None:
        query = query.where(stays.c.bed == bed)
    if state is not None:
        query = query.where(_STATES[state])
    if before is not None:
        query = query.where(tuple_(alerts.c.raised_us, alerts.c.id) < before)
    return connection.execute(query).all()


def _alerts() -> Select[Any]:
    return select(alerts, stays.c.bed, _OPEN.label("open")).join(stays, stays.c.id == alerts.c.stay)


def _current(bed: str | None) -> ColumnElement[bool]:
    return stays.c.current if bed is None else and_(stays.c.current, stays.c.bed == bed)
