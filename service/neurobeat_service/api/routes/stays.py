"""Admitting, moving and discharging, and the stays that result.

A bed changes in Redis only within a transaction of the store, so that an absent store leaves no change unrecorded.

Marked events.
"""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

from anyio import from_thread
from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from neurobeat_service.api.deps import (
    BedFilter,
    BedId,
    Body,
    Context,
    Id,
    Label,
    Limit,
    Note,
    Page,
    PairCursor,
    RequestedSpan,
    RequestedStay,
    User,
    paged,
    pair,
)
from neurobeat_service.api.errors import invalid
from neurobeat_service.pipeline import retention
from neurobeat_service.pipeline.ingest import caught_up
from neurobeat_service.schemas import PastMoment, Stay
from neurobeat_service.store import audit, stays
from neurobeat_service.store.events import add_event, delete_event, events_in
from neurobeat_service.times import now_us, to_datetime, to_iso, to_us
from neurobeat_streaming.core.stays.ledger import Ledger
from neurobeat_streaming.core.stays.stay import BED_PATTERN, StayConflictError
from neurobeat_streaming.core.stays.stay import Stay as LedgerStay

_LONGEST_WAIT_S = 5

router = APIRouter(tags=["stays"])


class Discharge(Body):
    time: PastMoment | None = Field(None, description="By default, now. The bed must have no data after it.")


class Admission(Discharge):
    label: Label | None = None
    existing: Literal["keep", "end"] | None = Field(
        None, description="Needed if data has opened a stay: `keep` it as this patient's, or `end` it as another's."
    )


class Move(Body):
    to: Annotated[str, Field(pattern=BED_PATTERN, description="The new bed.")]
    existing: Literal["end"] | None = Field(None, description="Needed if data has opened a stay there.")


class Relabelling(Body):
    label: Label | None


@router.post("/beds/{bed}/admit", status_code=201)
def admit(bed: BedId, parts: Context, user: User, admission: Admission | None = None) -> Stay:
    """Open a stay, or take over the one that data opened."""
    asked = admission or Admission()

    def change(ledger: Ledger) -> LedgerStay:
        _check_free(connection, ledger, asked.existing, "`keep` if it is this patient's, or to `end`")
        if ledger.stay and asked.existing == "keep":
            return ledger.adopt(now_us())
        return ledger.admit(_us(asked.time), now_us())

    with parts.database.writing() as connection:
        stay_id = _follow(connection, parts.intake.update(bed, change), user, "admit")
        if asked.label:
            stays.relabel(connection, stay_id, asked.label)
        return Stay.of(stays.get(connection, stay_id))


@router.post("/beds/{bed}/discharge")
def discharge(bed: BedId, parts: Context, user: User, discharge: Discharge | None = None) -> Stay:
    """End the stay and its alerts. Data stamped before the discharge still goes to it."""
    time_us = _us(discharge.time) if discharge else None
    with parts.database.writing() as connection:
        ended = parts.intake.update(bed, lambda ledger: ledger.discharge(time_us, now_us()))
        return Stay.of(stays.get(connection, _follow(connection, ended, user, "discharge")))


@router.post("/beds/{bed}/move")
def move(bed: BedId, move: Move, parts: Context, user: User) -> Stay:
    """Go on with the stay in another bed, with its alerts, baselines and thresholds."""
    if move.to == bed:
        raise invalid(("body", "to"), "That is the same bed")
    source = parts.intake.ledger(bed)
    stay_id = source.occupant().id
    if not from_thread.run(caught_up, parts.client, bed, _LONGEST_WAIT_S):
        raise HTTPException(503, f"The monitor of bed {bed} is behind. Try again.", {"Retry-After": "5"})
    state = parts.intake.monitor_state(bed, stay_id)

    def change(ledger: Ledger) -> LedgerStay:
        if ledger.stay and ledger.stay.id != stay_id:
            _check_free(connection, ledger, move.existing, "`end`")
        return ledger.move_in(source, state, now_us())

    with parts.database.writing() as connection:
        # In, then out: after a crash in between the patient is in two beds, not none, and the same request ends that.
        moved = parts.intake.update(move.to, change)
        parts.intake.update(bed, lambda ledger: ledger.move_out(stay_id, now_us()))
        return Stay.of(stays.get(connection, _follow(connection, moved, user, "move", from_bed=bed)))


@router.get("/stays")
def list_stays(parts: Context, bed: BedFilter = None, limit: Limit = 1000, cursor: PairCursor = None) -> Page[Stay]:
    """Current and past stays, newest first. Give a stay's id as `stay` to its bed's routes to read it."""
    with parts.database.reading() as connection:
        return paged(stays.newest(connection, bed, pair(cursor), limit + 1), limit, Stay.of, "start_us", "id")


@router.get("/stays/{id}")
def get_stay(id: Id, parts: Context) -> Stay:
    """One stay."""
    with parts.database.reading() as connection:
        return Stay.of(_found(connection, id))


@router.patch("/stays/{id}")
def relabel_stay(id: Id, relabelling: Relabelling, parts: Context, user: User) -> Stay:
    """Set or clear the label."""
    with parts.database.writing() as connection:
        audit.record(connection, user, "relabel", _found(connection, id, lock=True).bed, id)
        stays.relabel(connection, id, relabelling.label)
        return Stay.of(stays.get(connection, id))


@router.post("/stays/{id}/join")
def join_stay(id: Id, parts: Context, user: User) -> Stay:
    """Say that a provisional stay is the same patient as the one before. They go on under the earlier id."""
    with parts.database.writing() as connection:
        joined = stays.get(connection, stays.join(connection, _found(connection, id, lock=True)))
        audit.record(connection, user, "join", joined.bed, joined.id, joined=id)
    parts.intake.update(joined.bed, lambda ledger: ledger.restore_thresholds(id))
    return Stay.of(joined)


@router.delete("/stays/{id}", status_code=204)
def erase_stay(id: Id, parts: Context, user: User) -> None:
    """Erase all of a past stay, for good."""
    with parts.database.reading() as connection:
        row = _found(connection, id)
    if row.ended_us is None:
        raise HTTPException(409, f"The stay is still in bed {row.bed}. Discharge it first.")
    retention.erase_stay(parts.database, parts.client, parts.intake, row.id, user)


def _check_free(connection: Connection, ledger: Ledger, existing: str | None, choices: str) -> None:
    if ledger.stay is None:
        return
    # Only the store knows of a join to an admitted stay.
    rows = stays.current(connection, ledger.bed)
    if ledger.stay.admitted or any(row.admitted and row.revision >= ledger.stay.revision for row in rows):
        raise StayConflictError(f"Bed {ledger.bed} has a patient. Discharge or move that one first.")
    # To guess would either mix two patients or end the alerts of one.
    if existing is None:
        raise StayConflictError(f"Data has already opened a stay in bed {ledger.bed}. Set `existing` to {choices}.")


def _follow(connection: Connection, stay: LedgerStay, user: str, action: str, **details: object) -> str:
    """Store at once what the recorder would soon, so that the caller's next request sees it."""
    if (home := stays.sync_from_ledger(connection, stay)) is None:
        raise HTTPException(404, "The stay was erased.")
    audit.record(connection, user, action, stay.bed, home.id, **details)
    return home.id


def _found(connection: Connection, stay_id: str, *, lock: bool = False) -> Any:
    if (row := stays.get(connection, stay_id, lock=lock)) is None:
        raise HTTPException(404, "There is no stay with that id.")
    return row


def _us(moment: datetime | None) -> int | None:
    return to_us(moment) if moment else None


EventKind = Literal["craniectomy", "zero_flow", "osmotherapy", "suction", "note"]


class Marking(Body):
    kind: EventKind = "note"
    time: PastMoment | None = Field(None, description="By default, now.")
    note: Note = ""


class Event(BaseModel):
    id: str
    stay: str
    time: datetime
    kind: str
    note: str
    marked_by: str

    @classmethod
    def of(cls, row: Any) -> Self:
        return cls.model_validate({**row._mapping, "time": to_datetime(row.time_us)})


@router.post("/beds/{bed}/events", status_code=201)
def mark_event(marking: Marking, stay: RequestedStay, parts: Context, user: User) -> Event:
    """Mark something that happened to the patient. It may lie before the stay began, but not after it ended."""
    time_us = to_us(marking.time) if marking.time else now_us()
    if marking.kind == "note" and not marking.note.strip():
        raise invalid(("body", "note"), "An event of the kind `note` needs one")
    if stay.ended_us is not None and time_us > stay.ended_us:
        raise invalid(("body", "time"), f"The stay ended at {to_iso(stay.ended_us)}")
    with parts.database.writing() as connection:
        return Event.of(add_event(connection, stay.id, time_us, marking.kind, marking.note, user))


@router.get("/beds/{bed}/events")
def list_events(
    stay: RequestedStay, span: RequestedSpan, parts: Context, limit: Limit = 1000, cursor: PairCursor = None
) -> Page[Event]:
    """The events of a stay, oldest first."""
    with parts.database.reading() as connection:
        return paged(events_in(connection, stay.id, span, pair(cursor), limit + 1), limit, Event.of, "time_us", "id")


@router.delete("/events/{id}", status_code=204)
def remove_event(id: Id, parts: Context, user: User) -> None:
    """Take back an event that was marked in error."""
    with parts.database.writing() as connection:
        if (row := delete_event(connection, id)) is None:
            raise HTTPException(404, "There is no event with that id.")
        bed = stays.get(connection, row.stay).bed
        audit.record(connection, user, "remove_event", bed, row.stay, event=Event.of(row).model_dump(mode="json"))
