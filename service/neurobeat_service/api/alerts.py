"""Listing and acknowledging alerts."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query

from neurobeat_service.api.auth import User
from neurobeat_service.api.context import Context
from neurobeat_service.api.pages import LONGEST_PAGE, Limit, Page
from neurobeat_service.documents import Alert
from neurobeat_service.recorder import announce_alert
from neurobeat_service.store import reading, writing
from neurobeat_service.times import now_us
from neurobeat_streaming.core.ledger import BED_PATTERN

router = APIRouter(tags=["alerts"])


@router.get("/alerts")
def list_alerts(
    parts: Context,
    bed: Annotated[str | None, Query(pattern=BED_PATTERN)] = None,
    state: Annotated[reading.AlertFilter | None, Query(description="`open` is active or acknowledged.")] = None,
    limit: Limit = 1000,
    cursor: Annotated[str | None, Query(pattern=r"^-?[0-9]{1,18}_[0-9a-f]{16}$")] = None,
) -> Page[Alert]:
    """Alerts, newest first."""
    limit = min(limit, LONGEST_PAGE)
    raised_us, _, alert_id = (cursor or "").partition("_")
    with parts.database.reading() as connection:
        rows = reading.newest_alerts(connection, bed, state, (int(raised_us), alert_id) if cursor else None, limit + 1)
    following = f"{rows[limit - 1].raised_us}_{rows[limit - 1].id}" if len(rows) > limit else None
    return Page(items=[Alert.of(row) for row in rows[:limit]], next=following)


@router.post("/alerts/{id}/acknowledge")
def acknowledge_alert(id: str, parts: Context, user: User) -> Alert:
    """Record that someone has seen the alert. A second acknowledgement changes nothing."""
    rows: reading.Rows = []
    if id.isalnum():
        with parts.database.writing() as connection:
            writing.acknowledge(connection, id, user, now_us())
            rows = reading.alerts_by_id(connection, [id])
    if not rows:
        raise HTTPException(404, "There is no alert with that id.")
    alert = Alert.of(rows[0])
    parts.announcer.announce([announce_alert(alert)])
    return alert
