"""What people add: marked events, and the record of every change that they make."""

import hashlib
import re
from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, delete, select, tuple_, update

from neurobeat_service.store.database import insert
from neurobeat_service.store.series import Span
from neurobeat_service.store.tables import changes, events, stays
from neurobeat_service.times import now_us

_OUTLIVES_ERASURE = {"format", "from_bed", "joined"}


def mark(connection: Connection, stay_id: str, time_us: int, kind: str, note: str, by: str) -> Any:
    """Marking the same thing again gives the same event."""
    # A note from a file may hold what PostgreSQL's text cannot.
    note = re.sub("[\x00\ud800-\udfff]", "\ufffd", note)
    key = hashlib.sha256(f"{stay_id} {time_us} {kind} {note}".encode()).hexdigest()[:16]
    new = insert(connection, events).values(id=key, stay=stay_id, time_us=time_us, kind=kind, note=note, marked_by=by)
    if connection.execute(new.on_conflict_do_nothing().returning(events.c.id)).first():
        bed = connection.scalar(select(stays.c.bed).filter_by(id=stay_id))
        record(connection, by, "mark_event", bed, stay_id, event=key, kind=kind)
    return connection.execute(select(events).filter_by(id=key)).one()


def unmark(connection: Connection, key: str) -> Any:
    return connection.execute(delete(events).filter_by(id=key).returning(events)).first()


def events_in(
    connection: Connection, stay_id: str, span: Span, after: tuple[int, str] | None = None, limit: int | None = None
) -> Sequence[Any]:
    query = select(events).filter_by(stay=stay_id).where(events.c.time_us.between(span.start_us, span.end_us))
    query = query.where(tuple_(events.c.time_us, events.c.id) > after) if after else query
    return connection.execute(query.order_by(events.c.time_us, events.c.id).limit(limit)).all()


def record(
    connection: Connection, by: str, action: str, bed: str | None, stay_id: str | None, **details: object
) -> None:
    row = {"time_us": now_us(), "made_by": by, "action": action, "bed": bed, "stay": stay_id, "details": details}
    connection.execute(insert(connection, changes).values(row))


def forget(connection: Connection, stay_id: str) -> None:
    """Of an erased stay the trail keeps who did what and when, and nothing about the patient."""
    for row in connection.execute(select(changes.c.id, changes.c.details).filter_by(stay=stay_id)).all():
        kept = {name: value for name, value in row.details.items() if name in _OUTLIVES_ERASURE}
        connection.execute(update(changes).filter_by(id=row.id).values(details=kept))


def newest_changes(
    connection: Connection, before: int, limit: int, span: Span, *, of_beds_only: bool, **equal: str | None
) -> Sequence[Any]:
    query = select(changes).filter_by(**{name: value for name, value in equal.items() if value})
    query = query.where(changes.c.id < before, changes.c.time_us.between(span.start_us, span.end_us))
    query = query.where(changes.c.bed.is_not(None)) if of_beds_only else query
    return connection.execute(query.order_by(changes.c.id.desc()).limit(limit)).all()
