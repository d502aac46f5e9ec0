"""Listing, acknowledging and shelving alerts."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Path, Query
from pydantic import BaseModel, Field

from neurobeat_service.alerting.news import announce_news
from neurobeat_service.api.auth import User
from neurobeat_service.api.bodies import Body, Note
from neurobeat_service.api.context import Context
from neurobeat_service.api.pages import Limit, Page, PairCursor, paged, pair
from neurobeat_service.api.problems import invalid
from neurobeat_service.api.scope import BedFilter, CurrentStayRow, Id, StayFilter
from neurobeat_service.documents import Alert
from neurobeat_service.store import alerts, journal, shelves
from neurobeat_service.times import now_us, to_datetime
from neurobeat_streaming.core.alerts.alert import PRIORITIES
from neurobeat_streaming.core.chunks import SECOND_US

LONGEST_SHELF_MIN = 8 * 60

router = APIRouter(tags=["alerts"])


class Shelving(Body):
    minutes: float = Field(gt=0, le=LONGEST_SHELF_MIN, strict=True)
    note: Note = ""


class Shelf(BaseModel):
    kind: str
    until: datetime


async def _kind(kind: Annotated[str, Path(examples=["icp_high"])]) -> str:
    if kind not in PRIORITIES:
        raise invalid(("path", "kind"), f"Use one of: {', '.join(PRIORITIES)}")
    return kind


Kind = Annotated[str, Depends(_kind)]


@router.get("/alerts")
def list_alerts(
    parts: Context,
    bed: BedFilter = None,
    stay: StayFilter = None,
    state: Annotated[alerts.Filter | None, Query(description="`open` is all that belongs on show.")] = None,
    technical: Annotated[bool | None, Query(description="Only the technical alerts, or only the others.")] = None,
    limit: Limit = 1000,
    cursor: PairCursor = None,
) -> Page[Alert]:
    """Alerts, newest first. A bed's are those of its current stay, unless `stay` names another."""
    with parts.database.reading() as connection:
        rows = alerts.newest(
            connection,
            now_us(),
            bed=bed,
            stay_id=stay,
            state=state,
            technical=technical,
            before=pair(cursor),
            limit=limit + 1,
        )
    return paged(rows, limit, Alert.of, "raised_us", "id")


@router.post("/alerts/{id}/acknowledge")
def acknowledge_alert(id: Id, parts: Context, user: User) -> Alert:
    """Record that someone has seen the alert. A second acknowledgement changes nothing."""
    with parts.database.writing() as connection:
        is_first = alerts.acknowledge(connection, id, user, now_us())
        if (row := alerts.get(connection, id, now_us())) is None:
            raise HTTPException(404, "There is no alert with that id.")
        if is_first:
            journal.record(connection, user, "acknowledge", row.bed, row.stay, alert=id, kind=row.kind)
    announce_news(parts.database, parts.announcer)
    return Alert.of(row)


@router.put("/beds/{bed}/shelves/{kind}")
def shelve(kind: Kind, shelving: Shelving, stay: CurrentStayRow, parts: Context, user: User) -> Shelf:
    """Silence one kind of alert for a time. Its alerts are still stored and shown, as `shelved`."""
    until_us = now_us() + round(shelving.minutes * 60 * SECOND_US)
    with parts.database.writing() as connection:
        shelves.shelve(connection, stay.id, kind, until_us)
        journal.record(connection, user, "shelve", stay.bed, stay.id, kind=kind, **shelving.model_dump())
    announce_news(parts.database, parts.announcer)
    return Shelf(kind=kind, until=to_datetime(until_us))


@router.delete("/beds/{bed}/shelves/{kind}", status_code=204)
def unshelve(kind: Kind, stay: CurrentStayRow, parts: Context, user: User) -> None:
    """End a shelving early."""
    with parts.database.writing() as connection:
        if shelves.unshelve(connection, stay.id, kind):
            journal.record(connection, user, "unshelve", stay.bed, stay.id, kind=kind)
    announce_news(parts.database, parts.announcer)
