"""The audit trail: a record of every change that people make. Its table is `changes`."""

from collections.abc import Sequence

from sqlalchemy import Connection, select, update

from neurobeat_service.store.database import insert
from neurobeat_service.store.points import Span
from neurobeat_service.store.rows import AuditRow
from neurobeat_service.store.tables import changes
from neurobeat_service.times import now_us

_DETAILS_KEPT_AFTER_ERASURE = {"format", "from_bed", "joined"}


def record(
    connection: Connection, by: str, action: str, bed: str | None, stay_id: str | None, **details: object
) -> None:
    """Add an entry to the audit trail, in the transaction that makes the change."""
    row = {"time_us": now_us(), "made_by": by, "action": action, "bed": bed, "stay": stay_id, "details": details}
    connection.execute(insert(connection, changes).values(row))


def redact_stay(connection: Connection, stay_id: str) -> None:
    """Remove the details about the patient from an erased stay's entries. Who did what, and when, is kept."""
    for row in connection.execute(select(changes.c.id, changes.c.details).filter_by(stay=stay_id)).all():
        kept = {name: value for name, value in row.details.items() if name in _DETAILS_KEPT_AFTER_ERASURE}
        connection.execute(update(changes).filter_by(id=row.id).values(details=kept))


def newest_entries(
    connection: Connection, before: int, limit: int, span: Span, *, of_beds_only: bool, **filters: str | None
) -> Sequence[AuditRow]:
    """List the entries in a span whose id is below `before`, newest first.

    `filters` gives the values that columns must have, and an empty value is ignored. `of_beds_only` leaves out the
    entries that concern no bed, such as those about tokens.
    """
    query = select(changes).filter_by(**{column: value for column, value in filters.items() if value})
    query = query.where(changes.c.id < before, changes.c.time_us.between(span.start_us, span.end_us))
    if of_beds_only:
        query = query.where(changes.c.bed.is_not(None))
    return connection.execute(query.order_by(changes.c.id.desc()).limit(limit)).all()
