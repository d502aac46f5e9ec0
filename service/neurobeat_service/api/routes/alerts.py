"""Routes for alerts: listing, acknowledging and shelving them, and setting a bed's thresholds."""

from dataclasses import asdict
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Path, Query
from pydantic import BaseModel, Field

from neurobeat_service.api.deps import (
    BedFilter,
    BedId,
    Context,
    CurrentStay,
    Note,
    OptionalStayId,
    RequestBody,
    StayFilter,
    UserName,
    id_parameter,
    require_bed_stay,
    stay_thresholds,
)
from neurobeat_service.api.errors import validation_error
from neurobeat_service.api.pagination import DEFAULT_PAGE_SIZE, Page, PageSize, TimeIdCursor, paginate, parse_cursor
from neurobeat_service.pipeline.notify import publish_alert_changes
from neurobeat_service.schemas import Alert
from neurobeat_service.settings import AllThresholds, ThresholdChanges
from neurobeat_service.store import alerts, audit, stays
from neurobeat_service.times import now_us, to_datetime
from neurobeat_streaming.core.alerts.kinds import ALERT_KINDS
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.stays.ledger import Ledger

MAX_SHELF_MINUTES = 8 * 60

router = APIRouter(tags=["alerts"])


class Shelving(RequestBody):
    """A request to shelve (silence) one kind of alert."""

    minutes: float = Field(
        gt=0, le=MAX_SHELF_MINUTES, strict=True, description="How long to shelve the alerts for, in minutes from now."
    )
    note: Note = Field("", description="The reason for shelving, which goes into the audit trail.")


class Shelf(BaseModel):
    """A kind of alert that is shelved (silenced) for a stay."""

    kind: str = Field(description="The kind of alert that is shelved, such as `icp_high`.")
    until: datetime = Field(description="When the shelving ends.")


async def _alert_kind(kind: Annotated[str, Path(description="The kind of alert.", examples=["icp_high"])]) -> str:
    if kind not in ALERT_KINDS:
        raise validation_error(("path", "kind"), f"Use one of: {', '.join(ALERT_KINDS)}")
    return kind


KindParameter = Annotated[str, Depends(_alert_kind)]
AlertId = Annotated[str, id_parameter("The alert's id.")]


@router.get("/alerts")
def list_alerts(
    context: Context,
    bed: BedFilter = None,
    stay: StayFilter = None,
    state: Annotated[
        alerts.AlertStateFilter | None,
        Query(
            description="List only the alerts in this state. `open` selects the current stays' ongoing alerts, and "
            "their high-priority alerts that nobody has acknowledged. Omit it for all states."
        ),
    ] = None,
    technical: Annotated[
        bool | None,
        Query(description="True lists only the technical alerts, and false only the others. Omit it for both."),
    ] = None,
    limit: PageSize = DEFAULT_PAGE_SIZE,
    cursor: TimeIdCursor = None,
) -> Page[Alert]:
    """List alerts, newest first. With `bed` and no `stay`, only the alerts of the bed's current stay are listed."""
    with context.database.reading() as connection:
        rows = alerts.newest(
            connection,
            now_us(),
            bed=bed,
            stay_id=stay,
            state=state,
            technical=technical,
            before=parse_cursor(cursor),
            limit=limit + 1,
        )
    return paginate(rows, limit, Alert.from_row, "raised_us", "id")


@router.post("/alerts/{id}/acknowledge")
def acknowledge_alert(id: AlertId, context: Context, user: UserName) -> Alert:
    """Record that someone has seen the alert. A second acknowledgement changes nothing."""
    with context.database.writing() as connection:
        is_first = alerts.acknowledge(connection, id, user, now_us())
        row = alerts.get(connection, id, now_us())
        if row is None:
            raise HTTPException(404, "There is no alert with that id.")
        if is_first:
            audit.record(connection, user, "acknowledge", row.bed, row.stay, alert=id, kind=row.kind)
    publish_alert_changes(context.database, context.live_stream)
    return Alert.from_row(row)


@router.put("/beds/{bed}/shelves/{kind}")
def shelve(kind: KindParameter, shelving: Shelving, stay: CurrentStay, context: Context, user: UserName) -> Shelf:
    """Silence one kind of alert for the bed's current stay, for a limited time.

    Alerts of that kind are still stored and shown, with the state `shelved`.
    """
    duration_s = shelving.minutes * 60
    until_us = now_us() + round(duration_s * SECOND_US)
    with context.database.writing() as connection:
        alerts.shelve(connection, stay.id, kind, until_us)
        audit.record(connection, user, "shelve", stay.bed, stay.id, kind=kind, **shelving.model_dump())
    publish_alert_changes(context.database, context.live_stream)
    return Shelf(kind=kind, until=to_datetime(until_us))


@router.delete("/beds/{bed}/shelves/{kind}", status_code=204)
def unshelve(kind: KindParameter, stay: CurrentStay, context: Context, user: UserName) -> None:
    """End the shelving of one kind of alert early."""
    with context.database.writing() as connection:
        if alerts.unshelve(connection, stay.id, kind):
            audit.record(connection, user, "unshelve", stay.bed, stay.id, kind=kind)
    publish_alert_changes(context.database, context.live_stream)


@router.get("/beds/{bed}/thresholds", response_model=AllThresholds)
def get_thresholds(bed: BedId, context: Context, stay: OptionalStayId = None) -> dict[str, float]:
    """Get the bed's current alert thresholds, or the last thresholds of a past stay."""
    if stay:
        row = require_bed_stay(bed, context, stay)
        if row.ended_us is not None:
            return asdict(stay_thresholds(row))
    return asdict(context.producer.thresholds(context.producer.ledger(bed)))


@router.patch("/beds/{bed}/thresholds", response_model=AllThresholds)
def change_thresholds(bed: BedId, changes: ThresholdChanges, context: Context, user: UserName) -> dict[str, float]:
    """Change some of the bed's alert thresholds, and return all of them.

    The new values apply to all data that is posted after the reply. They move with the patient to another bed, and a
    discharge resets them.
    """
    requested = changes.model_dump(exclude_unset=True)

    def apply_changes(ledger: Ledger) -> tuple[Ledger, Thresholds, Thresholds]:
        before = context.producer.thresholds(ledger)
        overrides = ledger.thresholds | requested
        # Null removes an override, which restores the default.
        ledger.thresholds = {name: value for name, value in overrides.items() if value is not None}
        after = context.producer.thresholds(ledger)
        try:
            after.check_order()
        except ValueError as error:
            field = next((name for name in requested if name in str(error)), "")
            raise validation_error(("body", field), str(error)) from None
        return ledger, before, after

    # The transaction begins first, so that while the database is unavailable nothing changes without an audit entry.
    with context.database.writing() as connection:
        ledger, before, after = context.producer.update(bed, apply_changes)
        if differences := _threshold_changes(asdict(before), asdict(after)):
            record = stays.sync_from_ledger(connection, ledger.stay) if ledger.stay else None
            stay_id = record.id if record else None
            audit.record(connection, user, "set_thresholds", bed, stay_id, **differences)
    return asdict(after)


def _threshold_changes(before: dict[str, float], after: dict[str, float]) -> dict[str, dict[str, float]]:
    """Return the old and new value of each threshold that changed."""
    return {name: {"from": old, "to": after[name]} for name, old in before.items() if old != after[name]}
