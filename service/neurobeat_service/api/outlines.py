"""The small trends of every bed, in one call."""

from dataclasses import asdict
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, Field

from neurobeat_service.api.context import Context
from neurobeat_service.api.pages import Page
from neurobeat_service.api.replies import json_reply
from neurobeat_service.store import stays
from neurobeat_service.store.outlines import Outlines
from neurobeat_service.times import now_us, to_datetime
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US

router = APIRouter(tags=["beds"])


class Outline(BaseModel):
    """A value for each bin, or null. Rounded to three decimals."""

    low: list[float | None]
    high: list[float | None]


class BedTrends(BaseModel):
    bed: str
    stay: str
    thresholds: dict[str, float] = Field(description="Those that held for its latest data.")
    series: dict[str, Outline] = Field(
        description="Of icp, cpp, hr and prx, and valid windows' d, u_plus_v, lfn and hfn."
    )


class WardTrends(Page[BedTrends]):
    start: datetime
    end: datetime


@router.get("/ward/trends", response_model=WardTrends)
def list_ward_trends(
    parts: Context,
    seconds: Annotated[int, Query(ge=600, le=86_400)] = 10_800,
    points: Annotated[int, Query(ge=1, le=200, description="How many equal bins.")] = 90,
) -> Response:
    """The lows and highs of each occupied bed, up to now."""
    bin_us = seconds * SECOND_US // points
    # On the clock's grid, so that a bin that is over keeps its values from one call to the next.
    outlines = Outlines((now_us() // bin_us + 1 - points) * bin_us, bin_us, points)
    with parts.database.reading() as connection:
        rows = stays.current(connection)
        outlines.read(connection)
    defaults = asdict(Thresholds())
    items = [
        {
            "bed": row.bed,
            "stay": row.id,
            "thresholds": defaults | parts.settings.thresholds | row.thresholds,
            "series": {
                name: dict(zip(("low", "high"), outline.round(3), strict=True))
                for name, outline in outlines.found.get(row.id, {}).items()
            },
        }
        for row in rows
    ]
    span = {"start": to_datetime(outlines.start_us), "end": to_datetime(outlines.end_us)}
    return json_reply({"items": items, "next": None, **span})
