"""Stays in the store: syncing them from the ledgers, joining, erasing and listing them.

The ledgers in Redis decide who is in which bed. The rows here are copies, and a revision number orders their updates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, Connection, Table, and_, bindparam, delete, select, tuple_, update

from neurobeat_service.store import alerts, series
from neurobeat_service.store.database import insert
from neurobeat_service.store.rows import FormerStayRow, StayRow
from neurobeat_service.store.tables import CURRENT, changes, former_stays, metadata, shelves, stays
from neurobeat_streaming.core.heart.types import HeartStatus
from neurobeat_streaming.core.stays.stay import Stay, StayConflictError

# The columns that are copied when a row is inserted, and those that later copies of the stay update.
_INITIAL_COLUMNS = ("id", "bed", "start_us", "admitted", "follows", "simulated")
_SYNCED_COLUMNS = ("bed", "revision", "latest_us", "ended_us", "thresholds", "hrv_state", "hrv_message", "admitted")


@dataclass(frozen=True)
class StayRecord:
    """The row that holds a ledger's stay, after a sync."""

    # After a join, this is the earlier stay's id, and not the one in the ledger.
    id: str
    bed: str
    start_us: int
    ended_us: int | None
    # The ICP dose from before a join, which must be added to the monitor's dose.
    earlier_dose: float
    # How far the stay's data reached before this sync, and how far it reaches after it.
    previous_latest_us: int | None
    latest_us: int | None


def sync_from_ledger(connection: Connection, stay: Stay) -> StayRecord | None:
    """Upsert a stay's row from the ledger's copy, and lock it. Return None if the stay was erased."""
    return sync_all_from_ledgers(connection, [(stay, None)])[0]


def sync_all_from_ledgers(
    connection: Connection, copies: Sequence[tuple[Stay, HeartStatus | None]]
) -> list[StayRecord | None]:
    """Upsert and lock several stays, as `sync_from_ledger` does, and return their records in the same order.

    A copy has a status if it comes from the monitor. That means that the data up to its `latest_us` is being stored.
    """
    # Rows are locked in the order of their ids, so that two recorders cannot deadlock.
    query = select(stays).where(stays.c.id.in_([stay.id for stay, _ in copies])).order_by(stays.c.id)
    rows: dict[str, StayRow] = {row.id: row for row in connection.execute(query.with_for_update())}

    # Nearly always the revision has not changed, and all such stays are updated in one statement.
    records: dict[int, StayRecord | None] = {}
    batched_updates = []
    for index, (stay, status) in enumerate(copies):
        row = rows.get(stay.id)
        if row and row.revision == stay.revision:
            values = _synced_values(row, stay, status)
            batched_updates.append({"key": row.id, **values})
            records[index] = _to_record(row, values, earlier_dose=0.0)
    if batched_updates:
        connection.execute(update(stays).where(stays.c.id == bindparam("key")), batched_updates)

    # The others go oldest first, since one of them may end another.
    remaining = set(range(len(copies))) - records.keys()
    for index in sorted(remaining, key=lambda index: copies[index][0].revision):
        records[index] = _sync_one(connection, *copies[index])
    return [records[index] for index in range(len(copies))]


def join(connection: Connection, later: StayRow) -> str:
    """Merge a provisional stay into the stay that it followed, and return that stay's id."""
    if later.follows is None:
        raise StayConflictError("Only a provisional stay can be joined to the one before it.")
    former = _get_former(connection, later.follows)
    earlier_id = former.stay if former else later.follows
    earlier = None if earlier_id is None else get(connection, earlier_id, lock=True)
    if earlier is None or earlier.simulated != later.simulated:
        raise StayConflictError("The stay before this one was erased, or only one of the two is simulated.")

    dose = series.latest_mean_value(connection, earlier.id, "icp_dose") or 0.0
    series.move_series(connection, later.id, earlier.id, dose)
    connection.execute(delete(shelves).filter_by(stay=earlier.id))
    for table in _child_tables():
        connection.execute(update(table).filter_by(stay=later.id).values(stay=earlier.id))

    # Results may still carry the later stay's id, or an id that was joined to it.
    redirected = {"stay": earlier.id, "earlier_dose": former_stays.c.earlier_dose + dose}
    connection.execute(update(former_stays).filter_by(stay=later.id).values(redirected))
    connection.execute(insert(connection, former_stays).values(id=later.id, stay=earlier.id, earlier_dose=dose))

    values = {name: getattr(later, name) for name in _SYNCED_COLUMNS}
    values["label"] = earlier.label or later.label
    values["admitted"] = earlier.admitted or later.admitted
    connection.execute(update(stays).filter_by(id=earlier.id).values(values))
    connection.execute(delete(stays).filter_by(id=later.id))
    return earlier.id


def erase(connection: Connection, stay_id: str) -> None:
    """Delete a stay and all its data, apart from the audit trail.

    Its id is kept as a tombstone, so that results that are still queued are dropped.
    """
    for table in _child_tables():
        if table is not changes:
            connection.execute(delete(table).filter_by(stay=stay_id))
    connection.execute(delete(stays).filter_by(id=stay_id))
    connection.execute(update(former_stays).filter_by(stay=stay_id).values(stay=None, earlier_dose=0))
    connection.execute(insert(connection, former_stays).values(id=stay_id, stay=None, earlier_dose=0))


def relabel(connection: Connection, stay_id: str, label: str | None) -> None:
    """Set or clear a stay's label."""
    connection.execute(update(stays).filter_by(id=stay_id).values(label=label))


def ledger_ids(connection: Connection, stay_id: str) -> list[str]:
    """Return every id under which a ledger may know a stay: its own, and those of the stays joined to it."""
    return [stay_id, *connection.scalars(select(former_stays.c.id).filter_by(stay=stay_id))]


def joined_ids(connection: Connection) -> dict[str, str]:
    """Map the id of each stay that was joined to a current stay to the id of that current stay."""
    query = select(former_stays.c.id, stays.c.id).join(stays, stays.c.id == former_stays.c.stay).where(CURRENT)
    return {row[0]: row[1] for row in connection.execute(query)}


def get(connection: Connection, stay_id: str, *, lock: bool = False) -> StayRow | None:
    """Read a stay by its id. With `lock`, its row is locked until the transaction ends."""
    query = select(stays).filter_by(id=stay_id)
    return connection.execute(query.with_for_update() if lock else query).first()


def current(connection: Connection, bed: str | None = None) -> Sequence[StayRow]:
    """List the stays that have not ended, in one bed or in all, highest revision first."""
    return connection.execute(select(stays).where(current_filter(bed)).order_by(stays.c.revision.desc())).all()


def newest(connection: Connection, bed: str | None, before: tuple[int, str] | None, limit: int) -> Sequence[StayRow]:
    """List stays, latest start first. `before` is the `start_us` and the id of the last stay on the previous page."""
    query = select(stays).order_by(stays.c.start_us.desc(), stays.c.id.desc()).limit(limit)
    if bed is not None:
        query = query.filter_by(bed=bed)
    if before:
        query = query.where(tuple_(stays.c.start_us, stays.c.id) < before)
    return connection.execute(query).all()


def current_filter(bed: str | None) -> ColumnElement[bool]:
    """Build the filter for stays that have not ended, in one bed or in all."""
    return CURRENT if bed is None else and_(CURRENT, stays.c.bed == bed)


def _sync_one(connection: Connection, stay: Stay, status: HeartStatus | None) -> StayRecord | None:
    """Sync a stay that is new, joined or erased, or whose revision differs from its row's."""
    row = get(connection, stay.id, lock=True)
    earlier_dose = 0.0
    if row is None:
        former = _get_former(connection, stay.id)
        if former is None:
            _insert_placeholder(connection, stay)
            row = _lock_existing(connection, stay.id)
        elif former.stay is None:
            return None
        else:
            row = _lock_existing(connection, former.stay)
            earlier_dose = former.earlier_dose
    values = _synced_values(row, stay, status)
    connection.execute(update(stays).filter_by(id=row.id).values(values))
    if stay.revision > row.revision:
        _end_superseded(connection, stay, row.id)
    return _to_record(row, values, earlier_dose)


def _insert_placeholder(connection: Connection, stay: Stay) -> None:
    """Insert a row with a revision below any real one, unless another transaction has just done so."""
    values = {name: getattr(stay, name) for name in _INITIAL_COLUMNS}
    connection.execute(insert(connection, stays).values(**values, revision=-1, thresholds={}).on_conflict_do_nothing())


def _synced_values(row: StayRow, stay: Stay, status: HeartStatus | None) -> dict[str, Any]:
    """Merge a copy of a stay, which may be older than the row, into the row's values."""
    values = {name: getattr(row, name) for name in _SYNCED_COLUMNS}
    values["start_us"] = min(row.start_us, stay.start_us)
    values["simulated"] = row.simulated or stay.simulated
    if stay.revision >= row.revision:
        values |= {"bed": stay.bed, "revision": stay.revision, "admitted": row.admitted or stay.admitted}
        if status:
            values |= {"hrv_state": status.state, "hrv_message": status.message, "thresholds": stay.thresholds}
    # Only a newer copy says whether the stay has ended, because the next stay in the bed may have ended it first.
    if stay.revision > row.revision:
        values["ended_us"] = stay.ended_us
    if status and stay.latest_us is not None:
        values["latest_us"] = stay.latest_us if row.latest_us is None else max(stay.latest_us, row.latest_us)
    return values


def _to_record(row: StayRow, values: dict[str, Any], earlier_dose: float) -> StayRecord:
    return StayRecord(
        id=row.id,
        bed=values["bed"],
        start_us=values["start_us"],
        ended_us=values["ended_us"],
        earlier_dose=earlier_dose,
        previous_latest_us=row.latest_us,
        latest_us=values["latest_us"],
    )


def _end_superseded(connection: Connection, stay: Stay, stay_id: str) -> None:
    """After a new revision, end the stay's alerts if it has ended, or else end any older stay in its bed."""
    if stay.ended_us is not None:
        alerts.end_all(connection, stay_id, stay.ended_us)
        return
    # A bed has one stay. Another can be open only if Redis was emptied, or if the result that ends it is still queued.
    for other in connection.execute(
        select(stays).where(current_filter(stay.bed), stays.c.revision < stay.revision)
    ).all():
        ended_us = other.latest_us or other.start_us
        connection.execute(update(stays).filter_by(id=other.id).values(ended_us=ended_us))
        alerts.end_all(connection, other.id, ended_us)


def _child_tables() -> list[Table]:
    """Return the tables whose rows belong to a stay."""
    return [table for table in metadata.sorted_tables if "stay" in table.c and table is not former_stays]


def _get_former(connection: Connection, stay_id: str) -> FormerStayRow | None:
    return connection.execute(select(former_stays).filter_by(id=stay_id)).first()


def _lock_existing(connection: Connection, stay_id: str) -> StayRow:
    return connection.execute(select(stays).filter_by(id=stay_id).with_for_update()).one()
