"""A bed's windows and trends over time.

What is worked out from a stay on demand: the handover summary and the CPPopt curve.

What lies behind a window's numbers.
"""

from collections.abc import Sequence
from dataclasses import asdict
from datetime import datetime
from typing import Annotated, Any, Self

import numpy as np
from fastapi import APIRouter, Depends, HTTPException, Query, Response
from pydantic import BaseModel, Field

from neurobeat_service.api.deps import (
    Context,
    Limit,
    NumberCursor,
    Page,
    RequestedSpan,
    RequestedStay,
    UnpagedSpan,
    after,
    json_reply,
    paged,
)
from neurobeat_service.api.errors import invalid
from neurobeat_service.api.routes.stays import Event
from neurobeat_service.research.window_detail_schema import WindowDetail
from neurobeat_service.schemas import Moment, Trend, Window
from neurobeat_service.store import alerts, series
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import events_in
from neurobeat_service.times import maybe_datetime, now_us, to_datetime, to_us
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core import handover
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.channels import ChannelError, channel_name
from neurobeat_streaming.core.chunks import HOUR_US, SECOND_US
from neurobeat_streaming.core.heart import STATUSES
from neurobeat_streaming.core.stays.ledger import MAX_CHANNELS
from neurobeat_streaming.core.trends import cppopt_curve
from neurobeat_streaming.core.trends.cppopt import CppBin
from neurobeat_streaming.core.window_fit import CHARTED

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
    parts: Context, stay: RequestedStay, span: RequestedSpan, limit: Limit = 1000, cursor: NumberCursor = None
) -> Page[Window]:
    """The windows of a stay, oldest first."""
    with parts.database.reading() as connection:
        rows = series.windows_in(connection, stay.id, after(cursor, span), limit + 1)
    return paged(rows, limit, lambda row: Window.of(row, stay.start_us), "end_us")


@router.get("/beds/{bed}/windows/trends", response_model=Page[WindowTrend])
def list_window_trends(parts: Context, stay: RequestedStay, span: UnpagedSpan, points: Points = 2000) -> Response:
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
    stay: RequestedStay,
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
    if len(names) > MAX_CHANNELS:
        raise invalid(("query", "channels"), f"Ask for at most {MAX_CHANNELS}")
    return names


_CPPOPT_SPAN_US = 8 * HOUR_US


class Summary(BaseModel):
    stay: str
    start: datetime
    end: datetime
    channels: dict[str, handover.ChannelSummary]
    excursions: list[handover.Excursion] = Field(description="Against the stay's latest thresholds.")
    icp_dose: float | None = Field(description="The area above 22 mmHg, in mmHg·h.")
    plateau_waves: int
    alerts: dict[str, int] = Field(description="How many of each kind were in force at some time.")
    windows: int
    valid_windows: int
    d: handover.Change | None
    u_plus_v: handover.Change | None
    events: list[Event]


class CppoptCurve(BaseModel):
    cppopt_mmhg: float | None
    reason: str | None = Field(description="Why there is no optimum.")
    start: datetime | None = Field(description="Of the longest span that gave an optimum, or else of the longest.")
    end: datetime
    bins: list[CppBin] = Field(description="Over that span.")
    fitted: list[tuple[float, float]] = Field(description="The fitted curve as (CPP, PRx), 1 mmHg apart.")


@router.get("/beds/{bed}/summary")
def get_summary(stay: RequestedStay, span: UnpagedSpan, parts: Context) -> Summary:
    """A span of a stay for handover. By default, from its start to its latest data."""
    last_us = (stay.latest_us or stay.start_us) if span.end_us == series.Span().end_us else stay.ended_us or now_us()
    start_us = max(span.start_us, stay.start_us)
    end_us = max(min(span.end_us, last_us), start_us)
    # A mean is stamped at its end, so one at the very start belongs to the span before.
    within = series.Span(span.start_us + 1, span.end_us)
    with parts.database.reading() as connection:
        means = series.trends_in(connection, stay.id, within, handover.CHANNELS).present()
        windows = [(row.end_us, row.measures) for row in series.windows_in(connection, stay.id, within)]
        kinds, events = alerts.kinds_during(connection, stay.id, span), events_in(connection, stay.id, span)
    numbers = handover.summarise_handover(
        (end_us - start_us) / SECOND_US, means, windows, kinds, Thresholds(**stay.thresholds)
    )
    frame = {"stay": stay.id, "start": to_datetime(start_us), "end": to_datetime(end_us)}
    return Summary(**frame, **asdict(numbers), events=[Event.of(row) for row in events])


@router.get("/beds/{bed}/cppopt")
def get_cppopt(
    stay: RequestedStay,
    parts: Context,
    end: Annotated[Moment | None, Query(description="By default, the stay's latest data.")] = None,
) -> CppoptCurve:
    """PRx against CPP over the hours up to `end`, and the CPP at which PRx is lowest, if there is one."""
    end_us = to_us(end) if end else stay.latest_us or stay.start_us
    with parts.database.reading() as connection:
        table = series.trends_in(connection, stay.id, series.Span(end_us - _CPPOPT_SPAN_US, end_us), ("cpp", "prx"))
    curve = cppopt_curve(table.times_us, table.values[:, 0], table.values[:, 1], end_us)
    return CppoptCurve.model_validate(
        vars(curve) | {"start": maybe_datetime(curve.start_us), "end": to_datetime(end_us)}
    )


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
    parts: Context, stay: RequestedStay, span: RequestedSpan, limit: Limit = 1000, cursor: NumberCursor = None
) -> Page[Beat]:
    """The beats of a stay, oldest first."""
    with parts.database.reading() as connection:
        return paged(series.beats_in(connection, stay.id, after(cursor, span), limit + 1), limit, Beat.of, "time_us")


def _nearest_window(
    parts: Context,
    stay: RequestedStay,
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
    parts: Context, stay: RequestedStay, row: Annotated[Any, Depends(_nearest_window)]
) -> WindowDetail:
    """The window that ends nearest to `time`, fitted again: its intervals, volatility, spectrum and tests."""
    return await parts.workshop.run(_explain, row, stay.start_us, parts.settings.repair_rule)


def _explain(database: Database, row: Any, stay_start_us: int, repair_rule: str) -> WindowDetail:
    from neurobeat_service.research.window_detail import explain

    return explain(database, row, stay_start_us, repair_rule)
