"""The webhook outbox: a transactional outbox that keeps each message until its target has accepted it.

A message is first queued with no target, in the transaction that publishes an alert's change. The API process, which
knows the configured webhooks, then fans it out to one row for each target. The table is `notices`.
"""

import secrets
from collections.abc import Collection, Mapping

from sqlalchemy import Connection, delete, func, or_, select, update

from neurobeat_service.store.database import insert
from neurobeat_service.store.rows import WebhookMessageRow
from neurobeat_service.store.tables import notices


def enqueue(connection: Connection, stay_id: str, priority: str, body: str, now_us: int) -> None:
    """Add a message that has no target yet."""
    row = {"id": f"msg_{secrets.token_hex(12)}", "stay": stay_id, "priority": priority, "body": body}
    connection.execute(insert(connection, notices).values(**row, attempts=0, due_us=now_us))


def needs_fan_out(connection: Connection) -> bool:
    """Return whether any message has no target yet."""
    return connection.scalar(select(notices.c.number).filter_by(target=None).limit(1)) is not None


def fan_out(connection: Connection, priorities_by_target: Mapping[str, Collection[str]]) -> None:
    """Copy each new message for every target that wants its priority, and drop the messages of unlisted targets."""
    lacks_listed_target = or_(notices.c.target.is_(None), notices.c.target.not_in(priorities_by_target))
    removed = connection.execute(delete(notices).where(lacks_listed_target).returning(notices)).all()
    copies = []
    for row in sorted(removed, key=lambda row: row.number):
        if row.target is not None:
            continue
        values = {name: value for name, value in row._mapping.items() if name != "number"}
        for target, priorities in priorities_by_target.items():
            if row.priority in priorities:
                copies.append(values | {"target": target})
    if copies:
        connection.execute(insert(connection, notices), copies)


def next_due(connection: Connection, target: str, now_us: int) -> WebhookMessageRow | None:
    """Return the next message to send to a target. New ones go first, so that retries never delay a new alert."""
    due = select(notices).filter_by(target=target).where(notices.c.due_us <= now_us)
    return connection.execute(due.order_by(notices.c.attempts, notices.c.number).limit(1)).first()


def claim(connection: Connection, row: WebhookMessageRow, lease_until_us: int) -> bool:
    """Count an attempt, and lease the message until a given time. Return False if another process claimed it first."""
    statement = update(notices).filter_by(number=row.number, attempts=row.attempts)
    return connection.execute(statement.values(attempts=row.attempts + 1, due_us=lease_until_us)).rowcount > 0


def reschedule(connection: Connection, number: int, due_us: int) -> None:
    """Set the time of a message's next attempt."""
    connection.execute(update(notices).filter_by(number=number).values(due_us=due_us))


def remove(connection: Connection, number: int) -> None:
    """Remove a message that has been delivered."""
    connection.execute(delete(notices).filter_by(number=number))


def count(connection: Connection) -> int:
    """Count the messages that are not yet delivered."""
    return connection.scalar(select(func.count()).select_from(notices)) or 0
