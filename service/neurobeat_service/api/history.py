"""A bed's windows and trends over time."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Query, Response
from pydantic import BaseModel

from neurobeat_service.api.context import Context
from neurobeat_service.api.pages import Limit, NumberCursor, Page, after, paged
from neurobeat_service.api.problems import invalid
from neurobeat_service.api.replies import json_reply
from neurobeat_service.api.scope import Span, StayRow, UnpagedSpan
from neurobeat_service.documents import Trend, Window
from neurobeat_service.store import series
from neurobeat_service.thinning import TrendTable
from neurobeat_service.times import to_datetime
from neurobeat_streaming.core.channels import ChannelError, channel_name
from neurobeat_streaming.core.fitting import CHARTED
from neurobeat_streaming.core.stays.coverage import MOST_CHANNELS

MOST_POINTS = 20_000
_PEAKED = ("d", "u_plus_v", "lfn", "hfn")

Points = Annotated[int, Query(ge=2, description=f"The most rows to return, up to {MOST_POINTS}.")]

router = APIRouter(tags=["beds"])


class WindowTrend(BaseModel):
    """These fields of a `Window`."""

    time: datetime
    reason: str | None
    valid: bool
    d: float | None
    d_se: float | None
    u: float | None
    v: float | None
    u_plus_v: float | None
    lfn: float | None
    hfn: float | None


@router.get("/beds/{bed}/windows")
def list_windows(
    parts: Context, stay: StayRow, span: Span, limit: Limit = 1000, cursor: NumberCursor = None
) -> Page[Window]:
    """The windows of a stay, oldest first."""
    with parts.database.reading() as connection:
        rows = series.windows_in(connection, stay.id, after(cursor, span), limit + 1)
    return paged(rows, limit, lambda row: Window.of(row, stay.start_us), "end_us")


@router.get("/beds/{bed}/windows/trends", response_model=Page[WindowTrend])
def list_window_trends(parts: Context, stay: StayRow, span: UnpagedSpan, points: Points = 2000) -> Response:
    """The charted measures of a stay's windows, oldest first.

    Past `points`, the valid windows that hold the peaks and troughs are kept, and some of the others.
    """
    with parts.database.reading() as connection:
        rows = series.charted_windows_in(connection, stay.id, span)
    if len(rows) > (points := min(points, MOST_POINTS)):
        rows = [rows[index] for index in _peak_windows(rows, points)]
    names = ("reason", "valid", *CHARTED)
    items = [{"time": to_datetime(end_us), **dict(zip(names, rest, strict=True))} for end_us, *rest in rows]
    return json_reply({"items": items, "next": None})


def _peak_windows(rows: Sequence[Any], points: int) -> list[int]:
    times_us, _, valid, *charted = zip(*rows, strict=True)
    peaked = [column for name, column in zip(CHARTED, charted, strict=True) if name in _PEAKED]
    values = np.where(valid, np.array(peaked, np.float64), np.nan)
    return TrendTable([*_PEAKED, "valid"], np.array(times_us), np.vstack([values, valid]).T).peak_rows(points)


@router.get("/beds/{bed}/trends", response_model=Page[Trend])
def list_trends(
    parts: Context,
    stay: StayRow,
    span: UnpagedSpan,
    channels: Annotated[list[str] | None, Query(description="Names joined by commas. By default, all.")] = None,
    points: Points = 10_000,
) -> Response:
    """The 10 s means of a stay, oldest first. Past `points`, the rows that hold the peaks and troughs are kept."""
    with parts.database.reading() as connection:
        table = series.trends_in(connection, stay.id, span, _channel_names(channels or []))
    rows = table.thinned(min(points, MOST_POINTS)).rows()
    return json_reply({"items": [{"time": to_datetime(time_us), **values} for time_us, values in rows], "next": None})


def _channel_names(lists: list[str]) -> list[str]:
    try:
        names = [channel_name(label) for joined in lists for label in joined.split(",") if label]
    except ChannelError as error:
        raise invalid(("query", "channels"), str(error)) from None
    if len(names) > MOST_CHANNELS:
        raise invalid(("query", "channels"), f"Ask for at most {MOST_CHANNELS}")
    return names
