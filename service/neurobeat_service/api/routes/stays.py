"""Routes for stays: admission, move and discharge, reading and editing stays, and their marked events.

A bed's ledger in Redis is changed inside a database transaction. So while the database is unavailable, no change is
made that the audit trail would miss.
"""

from datetime import datetime
from typing import Annotated, Literal, Self

from anyio import from_thread
from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from neurobeat_service.api.deps import (
    BedFilter,
    BedId,
    Context,
    Label,
    Note,
    RequestBody,
    RequestedSpan,
    RequestedStay,
    UserName,
    id_parameter,
)
from neurobeat_service.api.errors import validation_error
from neurobeat_service.api.pagination import DEFAULT_PAGE_SIZE, Page, PageSize, TimeIdCursor, paginate, parse_cursor
from neurobeat_service.pipeline import retention
from neurobeat_service.pipeline.ingest import wait_until_caught_up
from neurobeat_service.schemas import PastTimestamp, Stay
from neurobeat_service.store import audit, stays
from neurobeat_service.store.events import add_event, delete_event, events_in
from neurobeat_service.store.rows import EventRow, StayRow
from neurobeat_service.times import now_us, to_datetime, to_iso, to_us
from neurobeat_streaming.core.stays.ledger import Ledger
from neurobeat_streaming.core.stays.stay import BED_PATTERN, StayConflictError
from neurobeat_streaming.core.stays.stay import Stay as LedgerStay

# How long a move waits for the bed's monitor to process its queued samples.
_MONITOR_TIMEOUT_S = 5

EventKind = Literal["craniectomy", "zero_flow", "osmotherapy", "suction", "note"]
StayId = Annotated[str, id_parameter("The stay's id.")]
EventId = Annotated[str, id_parameter("The marked event's id.")]

router = APIRouter(tags=["stays"])


class Admission(RequestBody):
    """A request to admit a patient to a bed."""

    time: PastTimestamp | None = Field(
        None, description="When the stay begins. The bed must have no data after this time. Null means now."
    )
    label: Label | None = Field(None, description="A pseudonym for the patient, never a name. Null gives no label.")
    existing: Literal["keep", "end"] | None = Field(
        None,
        description="What to do if data has already opened a stay in the bed: `keep` it as this patient's, or `end` it "
        "as another patient's. With null, such a stay makes the request fail.",
    )


class Discharge(RequestBody):
    """A request to discharge a bed's patient."""

    time: PastTimestamp | None = Field(
        None, description="When the stay ends. The bed must have no data after this time. Null means now."
    )


class Move(RequestBody):
    """A request to move a patient to another bed."""

    to: str = Field(pattern=BED_PATTERN, description="The id of the bed that the patient moves to.")
    existing: Literal["end"] | None = Field(
        None,
        description="`end` ends a stay that data has already opened in the new bed. "
        "With null, such a stay makes the request fail.",
    )


class Relabelling(RequestBody):
    """A request to change a stay's label."""

    label: Label | None = Field(description="A pseudonym for the patient, never a name. Null removes the label.")


class Marking(RequestBody):
    """A request to mark an event."""

    kind: EventKind = Field("note", description="The kind of event. An event of the kind `note` needs a note.")
    time: PastTimestamp | None = Field(None, description="When the event happened. Null means now.")
    note: Note = Field("", description="Free text about the event.")


class Event(BaseModel):
    """A marked event: something that happened to the patient, such as a craniectomy."""

    id: str = Field(description="The event's id.")
    stay: str = Field(description="The id of the stay that the event belongs to.")
    time: datetime = Field(description="When the event happened.")
    kind: str = Field(description="The kind of event, such as `craniectomy` or `note`.")
    note: str = Field(description="Free text about the event. It can be empty.")
    marked_by: str = Field(description="The name of the token or the feed that marked the event.")

    @classmethod
    def from_row(cls, row: EventRow) -> Self:
        """Convert a stored event."""
        return cls.model_validate({**row._mapping, "time": to_datetime(row.time_us)})


@router.post("/beds/{bed}/admit", status_code=201)
def admit(bed: BedId, context: Context, user: UserName, admission: Admission | None = None) -> Stay:
    """Admit a patient to a bed. This opens a stay, or takes over the stay that the patient's data has opened."""
    request = admission or Admission()

    def admit_in_ledger(ledger: Ledger) -> LedgerStay:
        _check_bed_available(connection, ledger, request.existing, "`keep` if it is this patient's, or to `end`")
        if ledger.stay and request.existing == "keep":
            return ledger.admit_current(now_us())
        return ledger.admit(_optional_us(request.time), now_us())

    with context.database.writing() as connection:
        admitted = context.producer.update(bed, admit_in_ledger)
        stay_id = _store_change(connection, admitted, user, "admit")
        if request.label:
            stays.relabel(connection, stay_id, request.label)
        return Stay.from_row(_require_stay(connection, stay_id))


@router.post("/beds/{bed}/discharge")
def discharge(bed: BedId, context: Context, user: UserName, discharge: Discharge | None = None) -> Stay:
    """End the bed's stay and its alerts. Data that arrives later, but is timed before the discharge, still joins it."""
    time_us = _optional_us(discharge.time) if discharge else None
    with context.database.writing() as connection:
        ended = context.producer.update(bed, lambda ledger: ledger.discharge(time_us, now_us()))
        stay_id = _store_change(connection, ended, user, "discharge")
        return Stay.from_row(_require_stay(connection, stay_id))


@router.post("/beds/{bed}/move")
def move(bed: BedId, move: Move, context: Context, user: UserName) -> Stay:
    """Move the bed's stay to another bed, with its alerts, baselines and thresholds."""
    if move.to == bed:
        raise validation_error(("body", "to"), "That is the same bed")
    source = context.producer.ledger(bed)
    ledger_stay_id = source.require_stay().id
    if not from_thread.run(wait_until_caught_up, context.redis_client, bed, _MONITOR_TIMEOUT_S):
        raise HTTPException(503, f"The monitor of bed {bed} is behind. Try again.", {"Retry-After": "5"})
    monitor_state = context.producer.monitor_state(bed, ledger_stay_id)

    def move_in(ledger: Ledger) -> LedgerStay:
        if ledger.stay and ledger.stay.id != ledger_stay_id:
            _check_bed_available(connection, ledger, move.existing, "`end`")
        return ledger.move_in(source, monitor_state, now_us())

    with context.database.writing() as connection:
        # The stay moves in before it moves out. A crash between the two leaves the patient in both beds instead of
        # none, and repeating the request completes the move.
        moved = context.producer.update(move.to, move_in)
        context.producer.update(bed, lambda ledger: ledger.move_out(ledger_stay_id, now_us()))
        stay_id = _store_change(connection, moved, user, "move", from_bed=bed)
        return Stay.from_row(_require_stay(connection, stay_id))


@router.get("/stays")
def list_stays(
    context: Context, bed: BedFilter = None, limit: PageSize = DEFAULT_PAGE_SIZE, cursor: TimeIdCursor = None
) -> Page[Stay]:
    """List current and past stays, newest first. To read a stay's data, give its id as `stay` to its bed's routes."""
    with context.database.reading() as connection:
        rows = stays.newest(connection, bed, parse_cursor(cursor), limit + 1)
    return paginate(rows, limit, Stay.from_row, "start_us", "id")


@router.get("/stays/{id}")
def get_stay(id: StayId, context: Context) -> Stay:
    """Get one current or past stay."""
    with context.database.reading() as connection:
        return Stay.from_row(_require_stay(connection, id))


@router.patch("/stays/{id}")
def relabel_stay(id: StayId, relabelling: Relabelling, context: Context, user: UserName) -> Stay:
    """Set or remove a stay's label."""
    with context.database.writing() as connection:
        stay = _require_stay(connection, id, lock=True)
        audit.record(connection, user, "relabel", stay.bed, id)
        stays.relabel(connection, id, relabelling.label)
        return Stay.from_row(_require_stay(connection, id))


@router.post("/stays/{id}/join")
def join_stay(id: StayId, context: Context, user: UserName) -> Stay:
    """Join a provisional stay to the stay before it, as the same patient. The joined stay has the earlier id."""
    with context.database.writing() as connection:
        provisional = _require_stay(connection, id, lock=True)
        joined = _require_stay(connection, stays.join(connection, provisional))
        audit.record(connection, user, "join", joined.bed, joined.id, joined=id)
    context.producer.update(joined.bed, lambda ledger: ledger.restore_thresholds(id))
    return Stay.from_row(joined)


@router.delete("/stays/{id}", status_code=204)
def erase_stay(id: StayId, context: Context, user: UserName) -> None:
    """Permanently erase a past stay and all of its data."""
    with context.database.reading() as connection:
        stay = _require_stay(connection, id)
    if stay.ended_us is None:
        raise HTTPException(409, f"The stay is still in bed {stay.bed}. Discharge it first.")
    retention.erase_stay(context.database, context.redis_client, context.producer, stay.id, user)


@router.post("/beds/{bed}/events", status_code=201)
def mark_event(marking: Marking, stay: RequestedStay, context: Context, user: UserName) -> Event:
    """Mark something that happened to the patient. Its time may be before the stay began, but not after it ended."""
    time_us = to_us(marking.time) if marking.time else now_us()
    if marking.kind == "note" and not marking.note.strip():
        raise validation_error(("body", "note"), "An event of the kind `note` needs a note")
    if stay.ended_us is not None and time_us > stay.ended_us:
        raise validation_error(("body", "time"), f"The stay ended at {to_iso(stay.ended_us)}")
    with context.database.writing() as connection:
        return Event.from_row(add_event(connection, stay.id, time_us, marking.kind, marking.note, user))


@router.get("/beds/{bed}/events")
def list_events(
    stay: RequestedStay,
    span: RequestedSpan,
    context: Context,
    limit: PageSize = DEFAULT_PAGE_SIZE,
    cursor: TimeIdCursor = None,
) -> Page[Event]:
    """List a stay's marked events, oldest first."""
    with context.database.reading() as connection:
        rows = events_in(connection, stay.id, span, parse_cursor(cursor), limit + 1)
    return paginate(rows, limit, Event.from_row, "time_us", "id")


@router.delete("/events/{id}", status_code=204)
def remove_event(id: EventId, context: Context, user: UserName) -> None:
    """Remove an event that was marked by mistake."""
    with context.database.writing() as connection:
        row = delete_event(connection, id)
        if row is None:
            raise HTTPException(404, "There is no event with that id.")
        bed = _require_stay(connection, row.stay).bed
        event = Event.from_row(row).model_dump(mode="json")
        audit.record(connection, user, "remove_event", bed, row.stay, event=event)


def _check_bed_available(connection: Connection, ledger: Ledger, existing: str | None, choices: str) -> None:
    """Raise StayConflictError if the bed has an admitted patient, or a stay for which `existing` gives no choice."""
    if ledger.stay is None:
        return
    # Only the database knows whether the stay was joined to an admitted one.
    rows = stays.current(connection, ledger.bed)
    if ledger.stay.admitted or any(row.admitted and row.revision >= ledger.stay.revision for row in rows):
        raise StayConflictError(f"Bed {ledger.bed} has a patient. Discharge or move that one first.")
    # A wrong guess would either mix two patients' data or end a patient's alerts.
    if existing is None:
        raise StayConflictError(f"Data has already opened a stay in bed {ledger.bed}. Set `existing` to {choices}.")


def _store_change(connection: Connection, stay: LedgerStay, user: str, action: str, **details: object) -> str:
    """Store a changed stay with its audit entry, and return its id in the database.

    The recorder would store the stay soon, but the caller's next request must already see it.
    """
    record = stays.sync_from_ledger(connection, stay)
    if record is None:
        raise HTTPException(404, "The stay was erased.")
    audit.record(connection, user, action, stay.bed, record.id, **details)
    return record.id


def _require_stay(connection: Connection, stay_id: str, *, lock: bool = False) -> StayRow:
    """Return the stay with this id, or raise status 404."""
    stay: StayRow | None = stays.get(connection, stay_id, lock=lock)
    if stay is None:
        raise HTTPException(404, "There is no stay with that id.")
    return stay


def _optional_us(time: datetime | None) -> int | None:
    return to_us(time) if time else None
