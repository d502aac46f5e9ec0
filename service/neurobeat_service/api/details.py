"""What lies behind a window's numbers."""

from datetime import datetime
from typing import Annotated, Any, Self

from fastapi import APIRouter, Depends, HTTPException, Query
from pydantic import BaseModel, Field

from neurobeat_service.api.context import Context
from neurobeat_service.api.moments import Moment
from neurobeat_service.api.pages import Limit, NumberCursor, Page, after, paged
from neurobeat_service.api.scope import Span, StayRow
from neurobeat_service.details.documents import WindowDetail
from neurobeat_service.store import series
from neurobeat_service.store.database import Database
from neurobeat_service.times import to_datetime, to_us
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.heart import STATUSES

router = APIRouter(tags=["beds"])


class Beat(BaseModel):
    time: datetime
    rr_ms: float | None = Field(description="The interval that ends at this beat, after repair.")
    status: str = Field(examples=list(STATUSES))

    @classmethod
    def of(cls, row: Any) -> Self:
        rr_ms = None if row.rr_ms is None else round(row.rr_ms, 3)
        return cls(time=to_datetime(row.time_us), rr_ms=rr_ms, status=row.status)


@router.get("/beds/{bed}/beats")
def list_beats(
    parts: Context, stay: StayRow, span: Span, limit: Limit = 1000, cursor: NumberCursor = None
) -> Page[Beat]:
    """The beats of a stay, oldest first."""
    with parts.database.reading() as connection:
        return paged(series.beats_in(connection, stay.id, after(cursor, span), limit + 1), limit, Beat.of, "time_us")


def _nearest_window(
    parts: Context,
    stay: StayRow,
    time: Annotated[Moment | None, Query(description="By default, the end of the latest window.")] = None,
) -> Any:
    with parts.database.reading() as connection:
        if (last_us := series.last_window_us(connection, stay.id)) is not None:
            time_us = min(to_us(time), last_us) if time else last_us
            # The next window bounds how far back a nearer one can lie. Mostly that is a minute.
            found = [*series.windows_in(connection, stay.id, series.Span(time_us), 1)]
            farthest_us, reach_us = found[0].end_us - time_us, 60 * SECOND_US
            while not (before := series.windows_in(connection, stay.id, series.Span(time_us - reach_us, time_us))):
                if reach_us >= farthest_us:
                    break
                reach_us *= 2
            return min([*before[-1:], *found], key=lambda row: abs(row.end_us - time_us))
    raise HTTPException(404, "The stay has no window yet.")


@router.get("/beds/{bed}/windows/detail")
async def get_window_detail(
    parts: Context, stay: StayRow, row: Annotated[Any, Depends(_nearest_window)]
) -> WindowDetail:
    """The window that ends nearest to `time`, fitted again: its intervals, volatility, spectrum and tests."""
    return await parts.workshop.run(_explain, row, stay.start_us, parts.settings.repair_rule)


def _explain(database: Database, row: Any, stay_start_us: int, repair_rule: str) -> WindowDetail:
    from neurobeat_service.details.refitting import explain

    return explain(database, row, stay_start_us, repair_rule)
