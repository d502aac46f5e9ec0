"""Webhook messages, kept until their target has taken them."""

import secrets
from collections.abc import Collection, Mapping
from typing import Any

from sqlalchemy import Connection, delete, func, or_, select, update

from neurobeat_service.store.database import insert
from neurobeat_service.store.tables import notices


def add(connection: Connection, stay_id: str, priority: str, body: str, now_us: int) -> None:
    row = {"id": f"msg_{secrets.token_hex(12)}", "stay": stay_id, "priority": priority, "body": body}
    connection.execute(insert(connection, notices).values(**row, attempts=0, due_us=now_us))


def has_unaddressed(connection: Connection) -> bool:
    return connection.scalar(select(notices.c.number).filter_by(target=None).limit(1)) is not None


def address(connection: Connection, priorities_by_target: Mapping[str, Collection[str]]) -> None:
    """Copy each new message for every target that wants it, and drop those of targets that are no longer listed."""
    strays = or_(notices.c.target.is_(None), notices.c.target.not_in(priorities_by_target))
    rows = connection.execute(delete(notices).where(strays).returning(notices)).all()
    copies = [
        {name: value for name, value in row._mapping.items() if name != "number"} | {"target": target}
        for row in sorted(rows, key=lambda row: row.number)
        for target, priorities in priorities_by_target.items()
        if row.target is None and row.priority in priorities
    ]
    if copies:
        connection.execute(insert(connection, notices), copies)


def next_due(connection: Connection, target: str, now_us: int) -> Any:
    """Fresh messages go first, so that a pile of retries never delays a new alert."""
    due = select(notices).filter_by(target=target).where(notices.c.due_us <= now_us)
    return connection.execute(due.order_by(notices.c.attempts, notices.c.number).limit(1)).first()


def claim(connection: Connection, row: Any, retry_us: int) -> bool:
    """Count an attempt, and put the message off until `retry_us`. False if another process was first."""
    unclaimed = update(notices).filter_by(number=row.number, attempts=row.attempts)
    return connection.execute(unclaimed.values(attempts=row.attempts + 1, due_us=retry_us)).rowcount > 0


def put_off(connection: Connection, number: int, due_us: int) -> None:
    connection.execute(update(notices).filter_by(number=number).values(due_us=due_us))


def remove(connection: Connection, number: int) -> None:
    connection.execute(delete(notices).filter_by(number=number))


def count(connection: Connection) -> int:
    return connection.scalar(select(func.count()).select_from(notices)) or 0
