"""Events that people and feeds mark on a stay, such as a craniectomy or a note."""

import hashlib
import re
from collections.abc import Sequence

from sqlalchemy import Connection, delete, select, tuple_

from neurobeat_service.store import audit
from neurobeat_service.store.database import insert
from neurobeat_service.store.points import Span
from neurobeat_service.store.rows import EventRow
from neurobeat_service.store.tables import events, stays

# NUL and lone surrogates. A note from a file may have them, and PostgreSQL's text type cannot.
_UNSTORABLE_CHARACTERS = re.compile("[\x00\ud800-\udfff]")


def add_event(connection: Connection, stay_id: str, time_us: int, kind: str, note: str, by: str) -> EventRow:
    """Mark an event, and record that in the audit trail. Marking it again returns the same row and changes nothing."""
    note = _UNSTORABLE_CHARACTERS.sub("\ufffd", note)
    key = hashlib.sha256(f"{stay_id} {time_us} {kind} {note}".encode()).hexdigest()[:16]
    values = {"id": key, "stay": stay_id, "time_us": time_us, "kind": kind, "note": note, "marked_by": by}
    statement = insert(connection, events).values(values).on_conflict_do_nothing()
    if connection.execute(statement.returning(events.c.id)).first():
        bed = connection.scalar(select(stays.c.bed).filter_by(id=stay_id))
        audit.record(connection, by, "mark_event", bed, stay_id, event=key, kind=kind)
    return connection.execute(select(events).filter_by(id=key)).one()


def delete_event(connection: Connection, key: str) -> EventRow | None:
    """Delete an event, and return its row if there was one."""
    return connection.execute(delete(events).filter_by(id=key).returning(events)).first()


def events_in(
    connection: Connection, stay_id: str, span: Span, after: tuple[int, str] | None = None, limit: int | None = None
) -> Sequence[EventRow]:
    """List a stay's events in a span, oldest first. `after` is the time and id of the previous page's last event."""
    query = select(events).filter_by(stay=stay_id).where(events.c.time_us.between(span.start_us, span.end_us))
    if after:
        query = query.where(tuple_(events.c.time_us, events.c.id) > after)
    return connection.execute(query.order_by(events.c.time_us, events.c.id).limit(limit)).all()
