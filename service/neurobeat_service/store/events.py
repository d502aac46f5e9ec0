"""Events that people and feeds mark on a stay, such as a craniectomy or a note."""

import hashlib
import re
from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, delete, select, tuple_

from neurobeat_service.store import audit
from neurobeat_service.store.database import insert
from neurobeat_service.store.series import Span
from neurobeat_service.store.tables import events, stays


def add_event(connection: Connection, stay_id: str, time_us: int, kind: str, note: str, by: str) -> Any:
    """Marking the same thing again gives the same event."""
    # A note from a file may hold what PostgreSQL's text cannot.
    note = re.sub("[\x00\ud800-\udfff]", "\ufffd", note)
    key = hashlib.sha256(f"{stay_id} {time_us} {kind} {note}".encode()).hexdigest()[:16]
    new = insert(connection, events).values(id=key, stay=stay_id, time_us=time_us, kind=kind, note=note, marked_by=by)
    if connection.execute(new.on_conflict_do_nothing().returning(events.c.id)).first():
        bed = connection.scalar(select(stays.c.bed).filter_by(id=stay_id))
        audit.record(connection, by, "mark_event", bed, stay_id, event=key, kind=kind)
    return connection.execute(select(events).filter_by(id=key)).one()


def delete_event(connection: Connection, key: str) -> Any:
    return connection.execute(delete(events).filter_by(id=key).returning(events)).first()


def events_in(
    connection: Connection, stay_id: str, span: Span, after: tuple[int, str] | None = None, limit: int | None = None
) -> Sequence[Any]:
    query = select(events).filter_by(stay=stay_id).where(events.c.time_us.between(span.start_us, span.end_us))
    query = query.where(tuple_(events.c.time_us, events.c.id) > after) if after else query
    return connection.execute(query.order_by(events.c.time_us, events.c.id).limit(limit)).all()
