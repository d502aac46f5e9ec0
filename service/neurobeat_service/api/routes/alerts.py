"""Listing, acknowledging and shelving alerts.

A bed's thresholds.
"""

from dataclasses import asdict
from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Path, Query
from pydantic import BaseModel, Field

from neurobeat_service.api.deps import (
    BedFilter,
    BedId,
    Body,
    Context,
    CurrentStayRow,
    Id,
    Limit,
    Note,
    Page,
    PairCursor,
    StayFilter,
    User,
    named_stay,
    paged,
    pair,
)
from neurobeat_service.api.errors import invalid
from neurobeat_service.pipeline.notify import publish_alert_changes
from neurobeat_service.schemas import Alert
from neurobeat_service.settings import AllThresholds, SomeThresholds
from neurobeat_service.store import alerts, audit, stays
from neurobeat_service.times import now_us, to_datetime
from neurobeat_streaming.core.alerts.alert import PRIORITIES
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.stays.ledger import Ledger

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
            audit.record(connection, user, "acknowledge", row.bed, row.stay, alert=id, kind=row.kind)
    publish_alert_changes(parts.database, parts.announcer)
    return Alert.of(row)


@router.put("/beds/{bed}/shelves/{kind}")
def shelve(kind: Kind, shelving: Shelving, stay: CurrentStayRow, parts: Context, user: User) -> Shelf:
    """Silence one kind of alert for a time. Its alerts are still stored and shown, as `shelved`."""
    until_us = now_us() + round(shelving.minutes * 60 * SECOND_US)
    with parts.database.writing() as connection:
        alerts.shelve(connection, stay.id, kind, until_us)
        audit.record(connection, user, "shelve", stay.bed, stay.id, kind=kind, **shelving.model_dump())
    publish_alert_changes(parts.database, parts.announcer)
    return Shelf(kind=kind, until=to_datetime(until_us))


@router.delete("/beds/{bed}/shelves/{kind}", status_code=204)
def unshelve(kind: Kind, stay: CurrentStayRow, parts: Context, user: User) -> None:
    """End a shelving early."""
    with parts.database.writing() as connection:
        if alerts.unshelve(connection, stay.id, kind):
            audit.record(connection, user, "unshelve", stay.bed, stay.id, kind=kind)
    publish_alert_changes(parts.database, parts.announcer)


@router.get("/beds/{bed}/thresholds", response_model=AllThresholds)
def get_thresholds(bed: BedId, parts: Context, stay: StayFilter = None) -> Any:
    """Those in force, or the last that a past stay had."""
    if stay and (row := named_stay(bed, parts, stay)).ended_us is not None:
        return asdict(Thresholds(**row.thresholds))
    return asdict(parts.intake.limits(parts.intake.ledger(bed)))


@router.patch("/beds/{bed}/thresholds", response_model=AllThresholds)
def change_thresholds(bed: BedId, changes: SomeThresholds, parts: Context, user: User) -> Any:
    """They hold for all data posted after this reply. They move with the patient, and a discharge resets them."""
    wanted = changes.model_dump(exclude_unset=True)

    def change(ledger: Ledger) -> tuple[Ledger, Thresholds, Thresholds]:
        before = parts.intake.limits(ledger)
        ledger.thresholds = {name: value for name, value in (ledger.thresholds | wanted).items() if value is not None}
        after = parts.intake.limits(ledger)
        try:
            after.check_order()
        except ValueError as error:
            raise invalid(("body", next((name for name in wanted if name in str(error)), "")), str(error)) from None
        return ledger, before, after

    # The store first: while it is away, nothing may change that the audit trail would miss.
    with parts.database.writing() as connection:
        ledger, before, after = parts.intake.update(bed, change)
        if moved := _moved(asdict(before), asdict(after)):
            home = stays.sync_from_ledger(connection, ledger.stay) if ledger.stay else None
            audit.record(connection, user, "set_thresholds", bed, home.id if home else None, **moved)
    return asdict(after)


def _moved(before: dict[str, float], after: dict[str, float]) -> dict[str, dict[str, float]]:
    return {name: {"from": old, "to": after[name]} for name, old in before.items() if old != after[name]}
