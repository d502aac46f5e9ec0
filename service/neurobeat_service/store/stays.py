"""Stays in the store. The ledgers decide who is in which bed, and these rows follow them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, Connection, Table, and_, bindparam, delete, select, tuple_, update

from neurobeat_service.store import alerts, series
from neurobeat_service.store.database import insert
from neurobeat_service.store.tables import CURRENT, changes, former_stays, metadata, shelves, stays
from neurobeat_streaming.core.heart.types import HeartStatus
from neurobeat_streaming.core.stays.stay import Stay, StayConflictError

_FOLLOWED = ("bed", "revision", "latest_us", "ended_us", "thresholds", "hrv_state", "hrv_message", "admitted")


@dataclass(frozen=True)
class StayRecord:
    """The row that a ledger's stay is kept under, as it now stands."""

    id: str
    bed: str
    start_us: int
    ended_us: int | None
    earlier_dose: float
    former_latest_us: int | None
    latest_us: int | None


def sync_from_ledger(connection: Connection, stay: Stay) -> StayRecord | None:
    """Bring the row up to this copy of the stay, and lock it. None if the stay was erased."""
    return sync_all_from_ledgers(connection, [(stay, None)])[0]


def sync_all_from_ledgers(
    connection: Connection, copies: Sequence[tuple[Stay, HeartStatus | None]]
) -> list[StayRecord | None]:
    """As `follow`. A status, from the monitor, says that the data up to the copy's latest time is being stored."""
    # In one order, so that two recorders never wait for each other.
    wanted = select(stays).where(stays.c.id.in_([stay.id for stay, _ in copies])).order_by(stays.c.id)
    rows = {row.id: row for row in connection.execute(wanted.with_for_update())}
    homes: dict[int, StayRecord | None] = {}
    usual = []
    for index, (stay, status) in enumerate(copies):
        if (row := rows.get(stay.id)) and row.revision == stay.revision:
            usual.append({"key": row.id, **(values := _brought_up(row, stay, status))})
            homes[index] = _home(row, values, 0.0)
    if usual:
        connection.execute(update(stays).where(stays.c.id == bindparam("key")), usual)
    # Oldest first, as one of these may end another.
    for index in sorted(set(range(len(copies))) - homes.keys(), key=lambda index: copies[index][0].revision):
        homes[index] = _follow_change(connection, *copies[index])
    return [homes[index] for index in range(len(copies))]


def _follow_change(connection: Connection, stay: Stay, status: HeartStatus | None) -> StayRecord | None:
    row, earlier_dose = _locked(connection, stay.id), 0.0
    if row is None and (former := connection.execute(select(former_stays).filter_by(id=stay.id)).first()):
        if former.stay is None:
            return None
        row, earlier_dose = _locked(connection, former.stay), former.earlier_dose
    elif row is None:
        fixed = {name: getattr(stay, name) for name in ("id", "bed", "start_us", "admitted", "follows", "simulated")}
        connection.execute(
            insert(connection, stays).values(**fixed, revision=-1, thresholds={}).on_conflict_do_nothing()
        )
        row = _locked(connection, stay.id)
    values = _brought_up(row, stay, status)
    connection.execute(update(stays).filter_by(id=row.id).values(values))
    if stay.revision > row.revision:
        _settle_bed(connection, stay, row.id)
    return _home(row, values, earlier_dose)


def _brought_up(row: Any, stay: Stay, status: HeartStatus | None) -> dict[str, Any]:
    values = {name: getattr(row, name) for name in _FOLLOWED}
    values |= {"start_us": min(row.start_us, stay.start_us), "simulated": row.simulated or stay.simulated}
    if stay.revision >= row.revision:
        values |= {"bed": stay.bed, "revision": stay.revision, "admitted": row.admitted or stay.admitted}
        if status:
            values |= {"hrv_state": status.state, "hrv_message": status.message, "thresholds": stay.thresholds}
    # Only a newer copy says whether the stay has ended: its successor in the bed may have ended it first.
    if stay.revision > row.revision:
        values["ended_us"] = stay.ended_us
    if status and stay.latest_us is not None:
        values["latest_us"] = stay.latest_us if row.latest_us is None else max(stay.latest_us, row.latest_us)
    return values


def _home(row: Any, values: dict[str, Any], earlier_dose: float) -> StayRecord:
    reach_us = row.latest_us, values["latest_us"]
    return StayRecord(row.id, values["bed"], values["start_us"], values["ended_us"], earlier_dose, *reach_us)


def _settle_bed(connection: Connection, stay: Stay, stay_id: str) -> None:
    if stay.ended_us is not None:
        alerts.end_all(connection, stay_id, stay.ended_us)
        return
    # A bed has one stay. Another can be left open only if Redis was emptied, or its own news is still on the way.
    for other in connection.execute(select(stays).where(current_in(stay.bed), stays.c.revision < stay.revision)).all():
        ended_us = other.latest_us or other.start_us
        connection.execute(update(stays).filter_by(id=other.id).values(ended_us=ended_us))
        alerts.end_all(connection, other.id, ended_us)


def join(connection: Connection, later: Any) -> str:
    """Make a provisional stay part of the one that it followed, and return that one's id."""
    if later.follows is None:
        raise StayConflictError("Only a provisional stay can be joined to the one before it.")
    former = connection.execute(select(former_stays).filter_by(id=later.follows)).first()
    earlier = _locked(connection, former.stay if former else later.follows)
    if earlier is None or earlier.simulated != later.simulated:
        raise StayConflictError("The stay before this one was erased, or only one of the two is simulated.")
    dose = series.last_value(connection, earlier.id, "icp_dose") or 0.0
    series.absorb(connection, later.id, earlier.id, dose)
    connection.execute(delete(shelves).filter_by(stay=earlier.id))
    for table in _owned():
        connection.execute(update(table).filter_by(stay=later.id).values(stay=earlier.id))
    rejoined = {"stay": earlier.id, "earlier_dose": former_stays.c.earlier_dose + dose}
    connection.execute(update(former_stays).filter_by(stay=later.id).values(rejoined))
    connection.execute(insert(connection, former_stays).values(id=later.id, stay=earlier.id, earlier_dose=dose))
    values = {name: getattr(later, name) for name in _FOLLOWED} | {
        "label": earlier.label or later.label,
        "admitted": earlier.admitted or later.admitted,
    }
    connection.execute(update(stays).filter_by(id=earlier.id).values(values))
    connection.execute(delete(stays).filter_by(id=later.id))
    return str(earlier.id)


def erase(connection: Connection, stay_id: str) -> None:
    """Only the id is kept, so that results still on their way are dropped, and the audit trail."""
    for table in _owned():
        if table is not changes:
            connection.execute(delete(table).filter_by(stay=stay_id))
    connection.execute(delete(stays).filter_by(id=stay_id))
    connection.execute(update(former_stays).filter_by(stay=stay_id).values(stay=None, earlier_dose=0))
    connection.execute(insert(connection, former_stays).values(id=stay_id, stay=None, earlier_dose=0))


def ledger_ids(connection: Connection, stay_id: str) -> list[str]:
    """Every id under which a ledger may know the stay."""
    return [stay_id, *connection.scalars(select(former_stays.c.id).filter_by(stay=stay_id))]


def stored_ids(connection: Connection) -> dict[str, str]:
    """For each id that was joined to a current stay, that stay's."""
    joined = select(former_stays.c.id, stays.c.id).join(stays, stays.c.id == former_stays.c.stay).where(CURRENT)
    return {row[0]: row[1] for row in connection.execute(joined)}


def relabel(connection: Connection, stay_id: str, label: str | None) -> None:
    connection.execute(update(stays).filter_by(id=stay_id).values(label=label))


def get(connection: Connection, stay_id: str, *, lock: bool = False) -> Any:
    return _locked(connection, stay_id) if lock else connection.execute(select(stays).filter_by(id=stay_id)).first()


def current(connection: Connection, bed: str | None = None) -> Sequence[Any]:
    return connection.execute(select(stays).where(current_in(bed)).order_by(stays.c.revision.desc())).all()


def newest(connection: Connection, bed: str | None, before: tuple[int, str] | None, limit: int) -> Sequence[Any]:
    query = select(stays).order_by(stays.c.start_us.desc(), stays.c.id.desc()).limit(limit)
    query = query if bed is None else query.filter_by(bed=bed)
    return connection.execute(query.where(tuple_(stays.c.start_us, stays.c.id) < before) if before else query).all()


def current_in(bed: str | None) -> ColumnElement[bool]:
    return CURRENT if bed is None else and_(CURRENT, stays.c.bed == bed)


def _owned() -> list[Table]:
    return [table for table in metadata.sorted_tables if "stay" in table.c and table is not former_stays]


def _locked(connection: Connection, stay_id: str) -> Any:
    return connection.execute(select(stays).filter_by(id=stay_id).with_for_update()).first()
