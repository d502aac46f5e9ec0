"""Alerts and shelves in the store, and the rules for which alerts notify people.

The column `standing` says whether an alert notifies:

- `shown`: it is recent, and its changes are published.
- `history`: it comes from past data. It is listed, but notifies nobody.
- `held`: it was raised long ago in signal time and has not ended. It is hidden until a backfill either ends it or
  catches up with the present.

The column `news` is a transactional outbox. It names a change, such as `raised` or `acknowledged`, that is committed
but not yet published.

A shelf silences one kind of alert for one stay until a given time.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, Literal

from sqlalchemy import ColumnElement, Connection, Select, and_, delete, or_, select, tuple_, update

from neurobeat_service.store.database import insert
from neurobeat_service.store.points import Span
from neurobeat_service.store.rows import AlertRow, BedAlertRow, ShelfRow
from neurobeat_service.store.tables import CURRENT, alerts, shelves, stays
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.chunks import MAX_TIME_US, MINUTE_US

# An alert that is older than this when it is first stored does not notify.
MAX_LIVE_AGE_US = 15 * MINUTE_US
# A high-priority alert that goes on for this long after an acknowledgement needs another.
REMINDER_DELAY_US = 15 * MINUTE_US
# The queued change of an alert that has gone to the webhook outbox, but not to the live stream, as Redis was down.
LIVE_EVENT_PENDING = "unheard"

AlertStateFilter = Literal["open", "active", "acknowledged", "shelved", "ended"]

_MAX_CHANGES_PER_BATCH = 500
# Each has a column NAME_us. If several change at once, the first is published.
_TRANSITIONS = ("ended", "escalated", "confirmed")

_ONGOING = alerts.c.ended_us.is_(None)
_SHOWN = alerts.c.standing == "shown"
_NOT_HELD = alerts.c.standing != "held"
_UNACKNOWLEDGED = alerts.c.acknowledged_us.is_(None)
_HAS_QUEUED_CHANGE = alerts.c.news > ""
_NEEDS_ATTENTION = or_(_ONGOING, and_(alerts.c.priority == "high", _UNACKNOWLEDGED))
_OPEN = and_(CURRENT, _SHOWN, _NEEDS_ATTENTION)
_UNSHELVED = shelves.c.until_us.is_(None)
_STATE_FILTERS: dict[AlertStateFilter, ColumnElement[bool]] = {
    "open": _OPEN,
    "active": and_(_ONGOING, _UNACKNOWLEDGED, _UNSHELVED),
    "acknowledged": and_(_ONGOING, ~_UNACKNOWLEDGED, _UNSHELVED),
    "shelved": and_(_ONGOING, ~_UNSHELVED),
    "ended": ~_ONGOING,
}


def alert_id(ledger_stay_id: str, alert: Alert) -> str:
    """Derive an alert's id from what identifies it, so that a repeated delivery finds the same row."""
    return hashlib.sha256(f"{ledger_stay_id} {alert.kind} {alert.channel} {alert.raised_us}".encode()).hexdigest()[:16]


def upsert(
    connection: Connection, key: str, stay_id: str, alert: Alert, stay_ended_us: int | None, now_us: int
) -> None:
    """Insert an alert, or update it if this revision is newer. An alert of a stay that has ended is ended too."""
    row: AlertRow | None = connection.execute(select(alerts).filter_by(id=key).with_for_update()).first()
    if row and row.revision >= alert.revision:
        return
    if stay_ended_us is not None and alert.ended_us is None:
        alert = replace(alert, ended_us=max(stay_ended_us, alert.raised_us))
    if row:
        _update(connection, row, **asdict(alert))
        return

    # Normally there is no earlier one to end. But a monitor that was replaced, as in a move, cannot end its last alert.
    earlier = and_(alerts.c.kind == alert.kind, alerts.c.channel == alert.channel, alerts.c.raised_us < alert.raised_us)
    end_all(connection, stay_id, alert.raised_us, earlier)
    standing = "history" if stay_ended_us is not None else _standing(alert.raised_us, alert.ended_us, now_us)
    delivery = {"learnt_us": now_us, "standing": standing, "news": "raised" if standing == "shown" else None}
    connection.execute(insert(connection, alerts).values(id=key, stay=stay_id, **asdict(alert), **delivery))


def end_all(connection: Connection, stay_id: str, time_us: int, *conditions: ColumnElement[bool]) -> None:
    """End a stay's ongoing alerts, or those of them that meet the conditions."""
    query = select(alerts).where(alerts.c.stay == stay_id, _ONGOING, *conditions)
    for row in connection.execute(query.with_for_update()).all():
        _update(connection, row, ended_us=max(time_us, row.raised_us))


def end_kind(connection: Connection, stay_id: str, kind: str, now_us: int) -> None:
    """End a stay's ongoing alerts of one kind."""
    end_all(connection, stay_id, now_us, alerts.c.kind == kind)


def get(connection: Connection, key: str, now_us: int) -> BedAlertRow | None:
    """Read an alert by its id. A held alert is not found."""
    return connection.execute(_select_with_bed(now_us).where(alerts.c.id == key, _NOT_HELD)).first()


def newest(
    connection: Connection,
    now_us: int,
    *,
    bed: str | None = None,
    stay_id: str | None = None,
    state: AlertStateFilter | None = None,
    technical: bool | None = None,
    before: tuple[int, str] | None = None,
    limit: int | None = None,
) -> Sequence[BedAlertRow]:
    """List the alerts that are not held, newest first.

    A bed's alerts are those of its current stay, unless a stay is named. `before` is the `raised_us` and the id of the
    last alert on the previous page.
    """
    conditions = [_NOT_HELD]
    if bed is not None:
        conditions.append(stays.c.bed == bed)
    if stay_id:
        conditions.append(alerts.c.stay == stay_id)
    elif bed:
        conditions.append(CURRENT)
    if state is not None:
        conditions.append(_STATE_FILTERS[state])
    if technical is not None:
        is_technical = alerts.c.priority == "technical"
        conditions.append(is_technical if technical else ~is_technical)
    if before is not None:
        conditions.append(tuple_(alerts.c.raised_us, alerts.c.id) < before)
    query = _select_with_bed(now_us).where(*conditions).order_by(alerts.c.raised_us.desc(), alerts.c.id.desc())
    return connection.execute(query.limit(limit)).all()


def kinds_during(connection: Connection, stay_id: str, span: Span) -> list[str]:
    """Return the kind of each of a stay's alerts that overlaps a span."""
    overlaps = and_(alerts.c.raised_us <= span.end_us, or_(_ONGOING, alerts.c.ended_us >= span.start_us))
    return list(connection.scalars(select(alerts.c.kind).where(alerts.c.stay == stay_id, overlaps)))


def acknowledge(connection: Connection, key: str, by: str, now_us: int) -> bool:
    """Acknowledge an alert, and return whether this was the first acknowledgement. A later one changes nothing."""
    statement = update(alerts).where(alerts.c.id == key, _UNACKNOWLEDGED, _NOT_HELD)
    is_first = connection.execute(statement.values(acknowledged_us=now_us, acknowledged_by=by)).rowcount > 0
    if is_first:
        queue_change(connection, "acknowledged", alerts.c.id == key)
    return is_first


def due_for_reminder(connection: Connection, now_us: int) -> Sequence[BedAlertRow]:
    """List the high-priority alerts that still go on long after they were acknowledged."""
    acknowledged_long_ago = alerts.c.acknowledged_us <= now_us - REMINDER_DELAY_US
    query = _select_with_bed(now_us).where(CURRENT, _ONGOING, alerts.c.priority == "high", acknowledged_long_ago)
    return connection.execute(query).all()


def remind(connection: Connection, row: AlertRow) -> None:
    """Clear an alert's acknowledgement and queue a reminder, unless the acknowledgement has changed meanwhile."""
    statement = update(alerts).filter_by(id=row.id, acknowledged_us=row.acknowledged_us)
    connection.execute(statement.values(acknowledged_us=None, acknowledged_by=None, news="reminded"))


def all_held(connection: Connection, now_us: int) -> Sequence[BedAlertRow]:
    """List the alerts that are held back during a backfill."""
    return connection.execute(_select_with_bed(now_us).where(alerts.c.standing == "held")).all()


def release_held(connection: Connection, key: str) -> None:
    """Show a held alert, and queue it as newly raised."""
    connection.execute(update(alerts).filter_by(id=key, standing="held").values(standing="shown", news="raised"))


def shelve(connection: Connection, stay_id: str, kind: str, until_us: int) -> None:
    """Silence one kind of alert for a stay until a given time."""
    statement = insert(connection, shelves).values(stay=stay_id, kind=kind, until_us=until_us)
    connection.execute(
        statement.on_conflict_do_update(index_elements=list(shelves.primary_key), set_={"until_us": until_us})
    )
    _queue_change_of_kind(connection, "shelved", stay_id, kind)


def unshelve(connection: Connection, stay_id: str, kind: str, until_us: int = MAX_TIME_US) -> bool:
    """Remove a shelf if it expires by the given time, and return whether one was removed."""
    statement = delete(shelves).filter_by(stay=stay_id, kind=kind).where(shelves.c.until_us <= until_us)
    was_removed = connection.execute(statement).rowcount > 0
    if was_removed:
        _queue_change_of_kind(connection, "unshelved", stay_id, kind)
    return was_removed


def all_shelves(connection: Connection) -> Sequence[ShelfRow]:
    """List all shelves, including those that have expired but are not yet removed."""
    return connection.execute(select(shelves)).all()


def queue_change(connection: Connection, change: str, *conditions: ColumnElement[bool]) -> None:
    """Queue a change for publishing, on the shown alerts that meet the conditions.

    A change that is queued already is kept. It is the more urgent one, and is published with the alert's latest state.
    """
    is_free = or_(alerts.c.news.is_(None), alerts.c.news == LIVE_EVENT_PENDING)
    connection.execute(update(alerts).where(_SHOWN, is_free, *conditions).values(news=change))


def has_queued_changes(connection: Connection) -> bool:
    """Return whether any alert has a change that is not yet published."""
    return connection.scalar(select(alerts.c.id).where(_HAS_QUEUED_CHANGE).limit(1)) is not None


def take_queued_changes(connection: Connection, now_us: int) -> Sequence[BedAlertRow]:
    """Lock and return a batch of alerts with queued changes, and clear those changes when the transaction commits."""
    query = _select_with_bed(now_us).where(_HAS_QUEUED_CHANGE).order_by(alerts.c.raised_us)
    rows = connection.execute(query.limit(_MAX_CHANGES_PER_BATCH).with_for_update(of=alerts, skip_locked=True)).all()
    connection.execute(update(alerts).where(alerts.c.id.in_([row.id for row in rows])).values(news=None))
    return rows


def requeue_live_events(connection: Connection, keys: list[str]) -> None:
    """Queue alerts again for the live stream only, after publishing there has failed."""
    queue_change(connection, LIVE_EVENT_PENDING, alerts.c.id.in_(keys))


def _queue_change_of_kind(connection: Connection, change: str, stay_id: str, kind: str) -> None:
    queue_change(connection, change, alerts.c.stay == stay_id, alerts.c.kind == kind, _NEEDS_ATTENTION)


def _standing(raised_us: int, ended_us: int | None, first_stored_us: int) -> str:
    """Choose an alert's standing from how old it was when it was first stored."""
    latest_us = raised_us if ended_us is None else ended_us
    if latest_us >= first_stored_us - MAX_LIVE_AGE_US:
        return "shown"
    return "held" if ended_us is None else "history"


def _update(connection: Connection, row: AlertRow, **values: Any) -> None:
    """Write new values to an alert's row, and queue the change that they amount to."""
    before = row._mapping
    after = {**before, **values}
    transitions = [name for name in _TRANSITIONS if after[f"{name}_us"] != before[f"{name}_us"]]
    if "escalated" in transitions:
        # Whoever acknowledged or shelved the milder alert has not seen this one.
        connection.execute(delete(shelves).filter_by(stay=row.stay, kind=row.kind))
        values |= {"acknowledged_us": None, "acknowledged_by": None}
    if row.standing == "held":
        values["standing"] = _standing(after["escalated_us"] or row.raised_us, after["ended_us"], row.learnt_us)
        values["news"] = "raised" if values["standing"] == "shown" else None
    elif row.standing == "shown" and transitions:
        values["news"] = "raised" if row.news == "raised" else transitions[0]
    connection.execute(update(alerts).filter_by(id=row.id).values(values))


def _select_with_bed(now_us: int) -> Select[Any]:
    """Build the query whose rows are `BedAlertRow`."""
    # A shelf expires by the clock alone, whether or not its row has been removed.
    is_shelved = and_(shelves.c.stay == alerts.c.stay, shelves.c.kind == alerts.c.kind, shelves.c.until_us > now_us)
    joined = alerts.join(stays, stays.c.id == alerts.c.stay).outerjoin(shelves, is_shelved)
    extra_columns = stays.c.bed, stays.c.simulated, _OPEN.label("open"), shelves.c.until_us.label("shelved_us")
    return select(alerts, *extra_columns).select_from(joined)
