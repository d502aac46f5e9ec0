"""A bed's windows and trends over time."""

from dataclasses import replace
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Query

from neurobeat_service.api.context import BedId, Context
from neurobeat_service.api.moments import Moment
from neurobeat_service.api.pages import LONGEST_PAGE, Limit, Page
from neurobeat_service.api.problems import invalid
from neurobeat_service.documents import Trend, Window
from neurobeat_service.store import reading
from neurobeat_service.thinning import TrendTable
from neurobeat_service.times import to_datetime, to_us
from neurobeat_streaming.core.channels import ChannelError, channel_name
from neurobeat_streaming.core.ledger import MOST_CHANNELS

MOST_POINTS = 20_000

router = APIRouter(tags=["beds"])


async def _span(
    start: Annotated[Moment | None, Query(description="The earliest time to return.")] = None,
    end: Annotated[Moment | None, Query(description="The latest time to return.")] = None,
) -> reading.Span:
    if start and end and end < start:
        raise invalid(("query", "end"), "It lies before `start`")
    whole = reading.Span()
    return reading.Span(to_us(start) if start else whole.start_us, to_us(end) if end else whole.end_us)


def _stay(
    bed: BedId,
    parts: Context,
    stay: Annotated[str | None, Query(pattern="^[0-9a-f]{16}$", description="By default, the current one.")] = None,
) -> Any:
    """None for a bed whose first samples are still on their way to the store."""
    with parts.database.reading() as connection:
        found = reading.find_stay(connection, bed, stay)
    if found is None and (stay or not parts.intake.knows(bed)):
        raise HTTPException(404, f"Bed {bed} has no stay {stay}." if stay else f"Bed {bed} has no data.")
    return found


Span = Annotated[reading.Span, Depends(_span)]
Stay = Annotated[Any, Depends(_stay)]


@router.get("/beds/{bed}/windows")
def list_windows(
    parts: Context,
    stay: Stay,
    span: Span,
    limit: Limit = 1000,
    cursor: Annotated[str | None, Query(pattern=r"^-?[0-9]{1,18}$")] = None,
) -> Page[Window]:
    """The windows of a stay, oldest first."""
    if stay is None:
        return Page(items=[], next=None)
    limit = min(limit, LONGEST_PAGE)
    if cursor is not None:
        span = replace(span, start_us=max(span.start_us, int(cursor)))
    with parts.database.reading() as connection:
        rows = reading.windows_in(connection, stay.id, span, limit + 1)
    items = [Window.of(row, stay.id, stay.start_us) for row in rows[:limit]]
    return Page(items=items, next=str(rows[limit].end_us) if len(rows) > limit else None)


@router.get("/beds/{bed}/trends")
def list_trends(
    parts: Context,
    stay: Stay,
    span: Span,
    channels: Annotated[list[str] | None, Query(description="Names joined by commas. By default, all.")] = None,
    points: Annotated[int, Query(ge=2, description=f"The most rows to return, up to {MOST_POINTS}.")] = 10_000,
) -> Page[Trend]:
    """The 10 s means of a stay, oldest first. Past `points`, the rows that hold the peaks and troughs are kept."""
    names = _channel_names(channels or [])
    if stay is None:
        return Page(items=[], next=None)
    series = {}
    with parts.database.reading() as connection:
        for name in names or reading.channels_of(connection, stay.id):
            rows = reading.means_in(connection, stay.id, name, span)
            series[name] = ([row[0] for row in rows], [row[1] for row in rows])
    table = TrendTable.of(series).thinned(min(points, MOST_POINTS))
    items = [Trend.model_validate({**values, "time": to_datetime(time_us)}) for time_us, values in table.rows()]
    return Page(items=items, next=None)


def _channel_names(lists: list[str]) -> list[str]:
    try:
        names = [channel_name(label) for joined in lists for label in joined.split(",") if label]
    except ChannelError as error:
        raise invalid(("query", "channels"), str(error)) from None
    if len(names) > MOST_CHANNELS:
        raise invalid(("query", "channels"), f"Ask for at most {MOST_CHANNELS}")
    return names
