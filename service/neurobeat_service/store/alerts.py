"""Alerts in the store, and the choice of whom they may wake.

An alert's standing is `shown`, `history`, or `held` while an old episode may yet turn out to be over. Its `news` is a
change that has still to be announced.

Kinds of alert that a stay has silenced for a time.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, Literal

from sqlalchemy import ColumnElement, Connection, Select, and_, delete, or_, select, tuple_, update

from neurobeat_service.store.database import insert
from neurobeat_service.store.series import Span
from neurobeat_service.store.tables import CURRENT, alerts, shelves, stays
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.chunks import SECOND_US

RECENT_US = 15 * 60 * SECOND_US
ASK_AGAIN_US = 15 * 60 * SECOND_US
# The news of an alert that the webhooks have, but that Redis was not there to pass to the websocket.
UNHEARD = "unheard"

Filter = Literal["open", "active", "acknowledged", "shelved", "ended"]

_IN_FORCE = alerts.c.ended_us.is_(None)
_SHOWN = alerts.c.standing == "shown"
_UNANSWERED = alerts.c.acknowledged_us.is_(None)
_NEEDS_ATTENTION = or_(_IN_FORCE, and_(alerts.c.priority == "high", _UNANSWERED))
_OPEN = and_(CURRENT, _SHOWN, _NEEDS_ATTENTION)
_UNSHELVED = shelves.c.until_us.is_(None)
_FILTERS: dict[Filter, ColumnElement[bool]] = {
    "open": _OPEN,
    "active": and_(_IN_FORCE, _UNANSWERED, _UNSHELVED),
    "acknowledged": and_(_IN_FORCE, ~_UNANSWERED, _UNSHELVED),
    "shelved": and_(_IN_FORCE, ~_UNSHELVED),
    "ended": ~_IN_FORCE,
}


def alert_id(ledger_id: str, alert: Alert) -> str:
    return hashlib.sha256(f"{ledger_id} {alert.kind} {alert.channel} {alert.raised_us}".encode()).hexdigest()[:16]


def store(connection: Connection, key: str, stay_id: str, alert: Alert, stay_ended_us: int | None, now_us: int) -> None:
    row = connection.execute(select(alerts).filter_by(id=key).with_for_update()).first()
    if row and row.revision >= alert.revision:
        return
    if stay_ended_us is not None and alert.ended_us is None:
        alert = replace(alert, ended_us=max(stay_ended_us, alert.raised_us))
    if row:
        _change(connection, row, **asdict(alert))
        return
    # Normally none. A monitor that was replaced, as in a move, cannot end what it raised last.
    same = and_(alerts.c.kind == alert.kind, alerts.c.channel == alert.channel, alerts.c.raised_us < alert.raised_us)
    end_all(connection, stay_id, alert.raised_us, same)
    standing = "history" if stay_ended_us is not None else _standing(alert.raised_us, alert.ended_us, now_us)
    values = {"learnt_us": now_us, "standing": standing, "news": "raised" if standing == "shown" else None}
    connection.execute(insert(connection, alerts).values(id=key, stay=stay_id, **asdict(alert), **values))


def _standing(raised_us: int, ended_us: int | None, learnt_us: int) -> str:
    if (raised_us if ended_us is None else ended_us) >= learnt_us - RECENT_US:
        return "shown"
    return "held" if ended_us is None else "history"


def _change(connection: Connection, row: Any, **values: Any) -> None:
    after = {**row._mapping, **values}
    steps = [step for step in ("ended", "escalated", "confirmed") if after[f"{step}_us"] != row._mapping[f"{step}_us"]]
    if "escalated" in steps:
        # Whoever answered or shelved the milder alert has not seen this one.
        connection.execute(delete(shelves).filter_by(stay=row.stay, kind=row.kind))
        values |= {"acknowledged_us": None, "acknowledged_by": None}
    if row.standing == "held":
        values["standing"] = _standing(after["escalated_us"] or row.raised_us, after["ended_us"], row.learnt_us)
        values["news"] = "raised" if values["standing"] == "shown" else None
    elif row.standing == "shown" and steps:
        values["news"] = "raised" if row.news == "raised" else steps[0]
    connection.execute(update(alerts).filter_by(id=row.id).values(values))


def end_all(connection: Connection, stay_id: str, time_us: int, *only: ColumnElement[bool]) -> None:
    for row in connection.execute(
        select(alerts).where(alerts.c.stay == stay_id, _IN_FORCE, *only).with_for_update()
    ).all():
        _change(connection, row, ended_us=max(time_us, row.raised_us))


def end_kind(connection: Connection, stay_id: str, kind: str, now_us: int) -> None:
    end_all(connection, stay_id, now_us, alerts.c.kind == kind)


def acknowledge(connection: Connection, key: str, by: str, now_us: int) -> bool:
    """The first acknowledgement stands. Return whether this was it."""
    unanswered = update(alerts).where(alerts.c.id == key, _UNANSWERED, alerts.c.standing != "held")
    is_first = connection.execute(unanswered.values(acknowledged_us=now_us, acknowledged_by=by)).rowcount > 0
    if is_first:
        tell(connection, "acknowledged", alerts.c.id == key)
    return is_first


def overdue(connection: Connection, now_us: int) -> Sequence[Any]:
    """High alerts still in force long after they were acknowledged."""
    long_ago = alerts.c.acknowledged_us <= now_us - ASK_AGAIN_US
    return connection.execute(_selected(now_us).where(CURRENT, _IN_FORCE, alerts.c.priority == "high", long_ago)).all()


def ask_again(connection: Connection, row: Any) -> None:
    unchanged = update(alerts).filter_by(id=row.id, acknowledged_us=row.acknowledged_us)
    connection.execute(unchanged.values(acknowledged_us=None, acknowledged_by=None, news="reminded"))


def held(connection: Connection, now_us: int) -> Sequence[Any]:
    return connection.execute(_selected(now_us).where(alerts.c.standing == "held")).all()


def release(connection: Connection, key: str) -> None:
    connection.execute(update(alerts).filter_by(id=key, standing="held").values(standing="shown", news="raised"))


def tell(connection: Connection, news: str, *which: ColumnElement[bool]) -> None:
    """News that is still waiting is left: it is the more urgent, and goes out with the alert's latest state."""
    connection.execute(
        update(alerts).where(_SHOWN, or_(alerts.c.news.is_(None), alerts.c.news == UNHEARD), *which).values(news=news)
    )


def tell_kind(connection: Connection, news: str, stay_id: str, kind: str) -> None:
    tell(connection, news, alerts.c.stay == stay_id, alerts.c.kind == kind, _NEEDS_ATTENTION)


def has_news(connection: Connection) -> bool:
    return connection.scalar(select(alerts.c.id).where(alerts.c.news > "").limit(1)) is not None


def take_news(connection: Connection, now_us: int) -> Sequence[Any]:
    query = _selected(now_us).where(alerts.c.news > "").order_by(alerts.c.raised_us).limit(500)
    rows = connection.execute(query.with_for_update(of=alerts, skip_locked=True)).all()
    connection.execute(update(alerts).where(alerts.c.id.in_([row.id for row in rows])).values(news=None))
    return rows


def mark_unheard(connection: Connection, keys: list[str]) -> None:
    tell(connection, UNHEARD, alerts.c.id.in_(keys))


def get(connection: Connection, key: str, now_us: int) -> Any:
    return connection.execute(_selected(now_us).where(alerts.c.id == key, alerts.c.standing != "held")).first()


def kinds_during(connection: Connection, stay_id: str, span: Span) -> list[str]:
    overlaps = and_(alerts.c.raised_us <= span.end_us, or_(_IN_FORCE, alerts.c.ended_us >= span.start_us))
    return list(connection.scalars(select(alerts.c.kind).where(alerts.c.stay == stay_id, overlaps)))


def newest(
    connection: Connection,
    now_us: int,
    *,
    bed: str | None = None,
    stay_id: str | None = None,
    state: Filter | None = None,
    technical: bool | None = None,
    before: tuple[int, str] | None = None,
    limit: int | None = None,
) -> Sequence[Any]:
    """A bed's are those of its current stay, unless a stay is named."""
    where = [alerts.c.standing != "held"]
    if bed is not None:
        where.append(stays.c.bed == bed)
    if stay_id:
        where.append(alerts.c.stay == stay_id)
    elif bed:
        where.append(CURRENT)
    if state is not None:
        where.append(_FILTERS[state])
    if technical is not None:
        is_technical = alerts.c.priority == "technical"
        where.append(is_technical if technical else ~is_technical)
    if before is not None:
        where.append(tuple_(alerts.c.raised_us, alerts.c.id) < before)
    query = _selected(now_us).where(*where).order_by(alerts.c.raised_us.desc(), alerts.c.id.desc())
    return connection.execute(query.limit(limit)).all()


def _selected(now_us: int) -> Select[Any]:
    # A shelf runs out by the clock alone, whether or not anything has cleared it away.
    shelved = and_(shelves.c.stay == alerts.c.stay, shelves.c.kind == alerts.c.kind, shelves.c.until_us > now_us)
    extras = stays.c.bed, stays.c.simulated, _OPEN.label("open"), shelves.c.until_us.label("shelved_us")
    return select(alerts, *extras).select_from(
        alerts.join(stays, stays.c.id == alerts.c.stay).outerjoin(shelves, shelved)
    )


def shelve(connection: Connection, stay_id: str, kind: str, until_us: int) -> None:
    new = insert(connection, shelves).values(stay=stay_id, kind=kind, until_us=until_us)
    connection.execute(new.on_conflict_do_update(index_elements=list(shelves.primary_key), set_={"until_us": until_us}))
    tell_kind(connection, "shelved", stay_id, kind)


def unshelve(connection: Connection, stay_id: str, kind: str, until_us: int = 2**62) -> bool:
    """Remove the shelf if it runs out by that time, and return whether there was one."""
    ours = delete(shelves).filter_by(stay=stay_id, kind=kind).where(shelves.c.until_us <= until_us)
    if was_there := connection.execute(ours).rowcount > 0:
        tell_kind(connection, "unshelved", stay_id, kind)
    return was_there


def all_shelves(connection: Connection) -> Sequence[Any]:
    return connection.execute(select(shelves)).all()
