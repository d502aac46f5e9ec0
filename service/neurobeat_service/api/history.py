"""A bed's windows and trends over time."""

from dataclasses import replace
from typing import Annotated

from fastapi import APIRouter, Query

from neurobeat_service.api.context import Context
from neurobeat_service.api.pages import Limit, NumberCursor, Page, paged
from neurobeat_service.api.problems import invalid
from neurobeat_service.api.scope import Span, StayRow
from neurobeat_service.documents import Trend, Window
from neurobeat_service.store import series
from neurobeat_service.times import to_datetime
from neurobeat_streaming.core.channels import ChannelError, channel_name
from neurobeat_streaming.core.stays.coverage import MOST_CHANNELS

MOST_POINTS = 20_000

router = APIRouter(tags=["beds"])


@router.get("/beds/{bed}/windows")
def list_windows(
    parts: Context, stay: StayRow, span: Span, limit: Limit = 1000, cursor: NumberCursor = None
) -> Page[Window]:
    """The windows of a stay, oldest first."""
    if cursor is not None:
        span = replace(span, start_us=max(span.start_us, int(cursor) + 1))
    with parts.database.reading() as connection:
        rows = series.windows_in(connection, stay.id, span, limit + 1)
    return paged(rows, limit, lambda row: Window.of(row, stay.start_us), "end_us")


@router.get("/beds/{bed}/trends")
def list_trends(
    parts: Context,
    stay: StayRow,
    span: Span,
    channels: Annotated[list[str] | None, Query(description="Names joined by commas. By default, all.")] = None,
    points: Annotated[int, Query(ge=2, description=f"The most rows to return, up to {MOST_POINTS}.")] = 10_000,
) -> Page[Trend]:
    """The 10 s means of a stay, oldest first. Past `points`, the rows that hold the peaks and troughs are kept."""
    with parts.database.reading() as connection:
        table = series.trends_in(connection, stay.id, span, _channel_names(channels or []))
    rows = table.thinned(min(points, MOST_POINTS)).rows()
    return Page(
        items=[Trend.model_validate({**values, "time": to_datetime(time_us)}) for time_us, values in rows], next=None
    )


def _channel_names(lists: list[str]) -> list[str]:
    try:
        names = [channel_name(label) for joined in lists for label in joined.split(",") if label]
    except ChannelError as error:
        raise invalid(("query", "channels"), str(error)) from None
    if len(names) > MOST_CHANNELS:
        raise invalid(("query", "channels"), f"Ask for at most {MOST_CHANNELS}")
    return names
