"""Marked events."""

from datetime import datetime
from typing import Any, Literal, Self

from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, Field

from neurobeat_service.api.auth import User
from neurobeat_service.api.bodies import Body, Note
from neurobeat_service.api.context import Context
from neurobeat_service.api.moments import PastMoment
from neurobeat_service.api.pages import Limit, Page, PairCursor, paged, pair
from neurobeat_service.api.problems import invalid
from neurobeat_service.api.scope import Id, Span, StayRow
from neurobeat_service.store import journal, stays
from neurobeat_service.store.events import delete_event, events_in, mark_event
from neurobeat_service.times import now_us, to_datetime, to_iso, to_us

EventKind = Literal["craniectomy", "zero_flow", "osmotherapy", "suction", "note"]

router = APIRouter(tags=["stays"])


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
def mark_event(marking: Marking, stay: StayRow, parts: Context, user: User) -> Event:
    """Mark something that happened to the patient. It may lie before the stay began, but not after it ended."""
    time_us = to_us(marking.time) if marking.time else now_us()
    if marking.kind == "note" and not marking.note.strip():
        raise invalid(("body", "note"), "An event of the kind `note` needs one")
    if stay.ended_us is not None and time_us > stay.ended_us:
        raise invalid(("body", "time"), f"The stay ended at {to_iso(stay.ended_us)}")
    with parts.database.writing() as connection:
        return Event.of(mark_event(connection, stay.id, time_us, marking.kind, marking.note, user))


@router.get("/beds/{bed}/events")
def list_events(
    stay: StayRow, span: Span, parts: Context, limit: Limit = 1000, cursor: PairCursor = None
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
        journal.record(connection, user, "remove_event", bed, row.stay, event=Event.of(row).model_dump(mode="json"))
