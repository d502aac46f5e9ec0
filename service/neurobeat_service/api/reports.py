"""A stay's report."""

from typing import Any

from fastapi import APIRouter, HTTPException
from fastapi.responses import HTMLResponse, Response

from neurobeat_service.api.auth import User
from neurobeat_service.api.context import Context
from neurobeat_service.api.exports import hand_out
from neurobeat_service.api.scope import StayRow
from neurobeat_service.settings import Settings
from neurobeat_service.store.database import Database

router = APIRouter(tags=["exports"])


@router.get("/beds/{bed}/report", response_class=HTMLResponse)
async def get_report(stay: StayRow, parts: Context, user: User) -> Response:
    """One HTML file of the whole stay, which opens offline. It goes on the audit trail."""
    if (page := await parts.workshop.run(_report, stay, parts.settings)) is None:
        raise HTTPException(404, "The stay is no longer there.")
    return await hand_out(HTMLResponse(page), parts, user, stay, "report.html", format="report")


def _report(database: Database, stay: Any, settings: Settings) -> bytes | None:
    from neurobeat_service.reporting.stored import report_of_stay

    return report_of_stay(database, stay, settings)
