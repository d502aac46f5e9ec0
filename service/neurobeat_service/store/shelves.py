"""Kinds of alert that a stay has silenced for a time."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, delete, select

from neurobeat_service.store import alerts
from neurobeat_service.store.database import insert
from neurobeat_service.store.tables import shelves


def shelve(connection: Connection, stay_id: str, kind: str, until_us: int) -> None:
    new = insert(connection, shelves).values(stay=stay_id, kind=kind, until_us=until_us)
    connection.execute(new.on_conflict_do_update(index_elements=list(shelves.primary_key), set_={"until_us": until_us}))
    alerts.tell_kind(connection, "shelved", stay_id, kind)


def unshelve(connection: Connection, stay_id: str, kind: str, until_us: int = 2**62) -> bool:
    """Remove the shelf if it runs out by that time, and return whether there was one."""
    ours = delete(shelves).filter_by(stay=stay_id, kind=kind).where(shelves.c.until_us <= until_us)
    if was_there := connection.execute(ours).rowcount > 0:
        alerts.tell_kind(connection, "unshelved", stay_id, kind)
    return was_there


def every(connection: Connection) -> Sequence[Any]:
    return connection.execute(select(shelves)).all()
