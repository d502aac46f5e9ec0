"""The audit trail: a record of every change that people make."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, select, update

from neurobeat_service.store.database import insert
from neurobeat_service.store.series import Span
from neurobeat_service.store.tables import changes
from neurobeat_service.times import now_us

_OUTLIVES_ERASURE = {"format", "from_bed", "joined"}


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
