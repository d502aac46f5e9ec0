"""The state of each file in the watched folder, and how far it has been read."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from sqlalchemy import Connection, bindparam, delete, func, select, tuple_, update

from neurobeat_service.store.database import insert
from neurobeat_service.store.tables import watched_files

FileState = Literal["waiting", "reading", "read", "unreadable"]

# The values for a file that can no longer be seen. It keeps its bookmark, but not its name, which may be a patient's.
AWAY_VALUES: dict[str, Any] = {"state": "away", "name": "", "reason": None, "notes": []}

_IS_PRESENT = watched_files.c.state != "away"


@dataclass(frozen=True)
class FileRecord:
    """A row of the table `watched_files`."""

    id: str
    folder: str
    # The file's path within `folder`.
    name: str
    bed: str
    inode: str
    size: int
    modified_us: int
    state: FileState | Literal["away"] = "waiting"
    # Why the file is waiting or unreadable, or why some of its events were not marked.
    reason: str | None = None
    # Where reading continues, as JSON.
    bookmark: str | None = None
    # The span of signal time that has been read.
    start_us: int | None = None
    end_us: int | None = None
    # The numbers of values, as in `IngestCounts`.
    accepted: int = 0
    duplicate: int = 0
    late: int = 0
    # The number of events that the file marked.
    events: int = 0
    notes: list[str] = field(default_factory=list)


def in_folder(connection: Connection, folder: str) -> list[FileRecord]:
    """List the records of one folder, including those of files that are away."""
    rows = connection.execute(select(watched_files).filter_by(folder=folder))
    return [FileRecord(**row._mapping) for row in rows]


def save(connection: Connection, records: Sequence[FileRecord], deleted_ids: Collection[str]) -> None:
    """Delete some records, and upsert others."""
    if deleted_ids:
        keys = [{"key": key} for key in deleted_ids]
        connection.execute(delete(watched_files).filter_by(id=bindparam("key")), keys)
    if records:
        statement = insert(connection, watched_files)
        upsert = statement.on_conflict_do_update(index_elements=["id"], set_=dict(statement.excluded))
        connection.execute(upsert, [vars(record) for record in records])


def mark_other_folders_away(connection: Connection, folders: Collection[str]) -> None:
    """Mark every file that is not in one of these folders as away."""
    connection.execute(
        update(watched_files).where(_IS_PRESENT, watched_files.c.folder.not_in(folders)).values(AWAY_VALUES)
    )


def counts(connection: Connection) -> dict[FileState, int]:
    """Count the files in each state, apart from those that are away."""
    query = select(watched_files.c.state, func.count()).where(_IS_PRESENT).group_by(watched_files.c.state)
    return {row[0]: row[1] for row in connection.execute(query)}


def newest(
    connection: Connection, state: str | None, bed: str | None, before: tuple[int, str] | None, limit: int
) -> list[FileRecord]:
    """List the files that are not away, most recently modified first.

    `before` is the `modified_us` and the id of the last file on the previous page.
    """
    sort_columns = watched_files.c.modified_us, watched_files.c.id
    query = select(watched_files).where(_IS_PRESENT)
    if state:
        query = query.filter_by(state=state)
    if bed:
        query = query.filter_by(bed=bed)
    if before:
        query = query.where(tuple_(*sort_columns) < before)
    rows = connection.execute(query.order_by(*(column.desc() for column in sort_columns)).limit(limit))
    return [FileRecord(**row._mapping) for row in rows]
