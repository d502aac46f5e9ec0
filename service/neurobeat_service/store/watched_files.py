"""How far each file of the watched folder has been read."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from sqlalchemy import Connection, bindparam, delete, func, select, tuple_, update

from neurobeat_service.store.database import insert
from neurobeat_service.store.tables import watched_files

FileState = Literal["waiting", "reading", "read", "unreadable"]

# A file that is out of sight keeps its bookmark, but not its name, which may be a patient's.
AWAY: dict[str, Any] = {"state": "away", "name": "", "reason": None, "notes": []}

_IN_SIGHT = watched_files.c.state != "away"


@dataclass(frozen=True)
class FileRecord:
    id: str
    folder: str
    name: str
    bed: str
    inode: str
    size: int
    modified_us: int
    state: FileState | Literal["away"] = "waiting"
    reason: str | None = None
    bookmark: str | None = None
    start_us: int | None = None
    end_us: int | None = None
    accepted: int = 0
    duplicate: int = 0
    late: int = 0
    events: int = 0
    notes: list[str] = field(default_factory=list)


def in_folder(connection: Connection, folder: str) -> list[FileRecord]:
    return [FileRecord(**row._mapping) for row in connection.execute(select(watched_files).filter_by(folder=folder))]


def save(connection: Connection, records: Sequence[FileRecord], gone: Collection[str]) -> None:
    if gone:
        connection.execute(delete(watched_files).filter_by(id=bindparam("key")), [{"key": key} for key in gone])
    if records:
        new = insert(connection, watched_files)
        upsert = new.on_conflict_do_update(index_elements=["id"], set_=dict(new.excluded))
        connection.execute(upsert, [vars(record) for record in records])


def hide_all_but(connection: Connection, folders: Collection[str]) -> None:
    connection.execute(update(watched_files).where(_IN_SIGHT, watched_files.c.folder.not_in(folders)).values(AWAY))


def counts(connection: Connection) -> dict[FileState, int]:
    by_state = select(watched_files.c.state, func.count()).where(_IN_SIGHT).group_by(watched_files.c.state)
    return {row[0]: row[1] for row in connection.execute(by_state)}


def newest(
    connection: Connection, state: str | None, bed: str | None, before: tuple[int, str] | None, limit: int
) -> list[FileRecord]:
    order = watched_files.c.modified_us, watched_files.c.id
    wanted = {key: text for key, text in {"state": state, "bed": bed}.items() if text}
    query = select(watched_files).where(_IN_SIGHT).filter_by(**wanted)
    query = query.where(tuple_(*order) < before) if before else query
    rows = connection.execute(query.order_by(*(column.desc() for column in order)).limit(limit))
    return [FileRecord(**row._mapping) for row in rows]
