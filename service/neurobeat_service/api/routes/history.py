"""Routes for a stay's history: its windows, trends and beats, and the results that are computed from them on request.

Those results are the handover summary, the CPPopt curve and the details of one window's fit.
"""

from collections.abc import Sequence
from dataclasses import asdict
from datetime import datetime
from typing import Annotated, Any, Self

import numpy as np
from fastapi import APIRouter, Depends, HTTPException, Query, Response
from pydantic import BaseModel, Field, create_model
from sqlalchemy import Connection

from neurobeat_service.api.deps import (
    Context,
    LimitedSpan,
    RequestedSpan,
    RequestedStay,
    json_response,
    stay_thresholds,
)
from neurobeat_service.api.errors import validation_error
from neurobeat_service.api.pagination import DEFAULT_PAGE_SIZE, NumberCursor, Page, PageSize, paginate, span_after
from neurobeat_service.api.routes.stays import Event
from neurobeat_service.research.window_detail_schema import WindowDetail
from neurobeat_service.schemas import Timestamp, Trend, Window
from neurobeat_service.store import alerts, series
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import events_in
from neurobeat_service.store.points import Span
from neurobeat_service.store.rows import StayRow, WindowRow
from neurobeat_service.store.series import BeatRow
from neurobeat_service.times import now_us, to_datetime, to_datetime_or_none, to_us
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core import handover
from neurobeat_streaming.core.channels import SUMMARISED_CHANNELS, ChannelError, channel_name
from neurobeat_streaming.core.chunks import HOUR_US, MINUTE_US, SECOND_US
from neurobeat_streaming.core.heart import STATUSES
from neurobeat_streaming.core.stays.ledger import MAX_CHANNELS
from neurobeat_streaming.core.trends import cppopt_curve
from neurobeat_streaming.core.window_fit import CHARTED_MEASURES, TILE_MEASURES

MAX_POINTS = 20_000

_CPPOPT_SPAN_US = 8 * HOUR_US
_RR_DECIMALS = 3

PointCount = Annotated[
    int,
    Query(ge=2, description=f"The number of rows above which the reply is downsampled. At most {MAX_POINTS} is used."),
]

router = APIRouter(tags=["beds"])


def _same_as_window(name: str) -> Any:
    """Declare a required field with the description that it has in `Window`."""
    return Field(description=Window.model_fields[name].description)


_CHARTED_FIELDS: dict[str, Any] = {name: (float | None, _same_as_window(name)) for name in CHARTED_MEASURES}
WindowTrend = create_model(
    "WindowTrend",
    __doc__="The charted measures of one window of beats. They are a subset of the fields of `Window`.",
    time=(datetime, _same_as_window("time")),
    reason=(str | None, _same_as_window("reason")),
    valid=(bool, Field(description="Whether the window was fitted, and the model leaves uncorrelated residuals.")),
    **_CHARTED_FIELDS,
)


class Summary(BaseModel):
    """The handover summary: what happened in a stay during one time span."""

    stay: str = Field(description="The id of the stay.")
    start: datetime = Field(description="The start of the span that is summarised.")
    end: datetime = Field(description="The end of the span that is summarised.")
    channels: dict[str, handover.ChannelSummary] = Field(
        description="The mean and range of each main channel that has data in the span, by the channel's name."
    )
    excursions: list[handover.Excursion] = Field(
        description="How long each channel was beyond its alert thresholds, judged by the stay's latest thresholds."
    )
    icp_dose: float | None = Field(
        description="The area of the ICP curve above 22 mmHg, in mmHg·h. Null if the span has no ICP."
    )
    plateau_waves: int = Field(description="The number of plateau wave alerts that overlap the span.")
    alerts: dict[str, int] = Field(description="The number of alerts that overlap the span, by kind of alert.")
    windows: int = Field(description="The number of windows of beats that end in the span.")
    valid_windows: int = Field(description="The number of windows in the span that the model describes well.")
    d: handover.Change | None = Field(
        description="How long memory (d) changed over the span. Null if fewer than two windows are valid."
    )
    u_plus_v: handover.Change | None = Field(
        description="How the persistence of volatility (u + v) changed over the span. "
        "Null if fewer than two windows are valid."
    )
    events: list[Event] = Field(description="The events that were marked in the span, oldest first.")


class CppBin(BaseModel):
    """One bin of the CPPopt curve: the mean PRx in a range of CPP that is 5 mmHg wide."""

    cpp_mmhg: float = Field(description="The CPP at the centre of the bin, in mmHg.")
    prx: float = Field(description="The mean PRx in the bin, from -1 to 1, averaged after Fisher's z transform.")
    share: float = Field(description="The fraction of the span's data that falls in the bin, from 0 to 1.")
    used: bool = Field(description="Whether the bin is used to fit the curve.")


class CppoptCurve(BaseModel):
    """The curve of PRx against CPP, and the optimal CPP (CPPopt), at which PRx is lowest."""

    cppopt_mmhg: float | None = Field(description="The optimal CPP, in mmHg. Null if the curve has no optimum.")
    reason: str | None = Field(description="Why the curve has no optimum. Null if it has one.")
    start: datetime | None = Field(
        description="The start of the longest span that gave an optimum or, if none did, of the longest span tried. "
        "Null if there is too little data for any span."
    )
    end: datetime = Field(description="The end of the span that the curve covers.")
    bins: list[CppBin] = Field(description="The CPP bins that have data between `start` and `end`.")
    fitted: list[tuple[float, float]] = Field(
        description="The fitted curve, as pairs of CPP in mmHg and PRx, 1 mmHg apart. Empty if there is no optimum."
    )


class Beat(BaseModel):
    """One heartbeat."""

    time: datetime = Field(description="The time of the beat.")
    rr_ms: float | None = Field(
        description="The RR interval that ends at this beat, after correction, in ms. Null if it could not be measured."
    )
    status: str = Field(
        description="`normal`, or why the beat's RR interval was corrected or not measured.", examples=list(STATUSES)
    )

    @classmethod
    def from_row(cls, row: BeatRow) -> Self:
        """Convert a stored beat."""
        rr_ms = None if row.rr_ms is None else round(row.rr_ms, _RR_DECIMALS)
        return cls(time=to_datetime(row.time_us), rr_ms=rr_ms, status=row.status)


@router.get("/beds/{bed}/windows")
def list_windows(
    context: Context,
    stay: RequestedStay,
    span: RequestedSpan,
    limit: PageSize = DEFAULT_PAGE_SIZE,
    cursor: NumberCursor = None,
) -> Page[Window]:
    """List a stay's windows of beats with all their measures, oldest first."""
    with context.database.reading() as connection:
        rows = series.windows_in(connection, stay.id, span_after(cursor, span), limit + 1)
    return paginate(rows, limit, lambda row: Window.from_row(row, stay.start_us), "end_us")


@router.get("/beds/{bed}/windows/trends", response_model=Page[WindowTrend])
def list_window_trends(context: Context, stay: RequestedStay, span: LimitedSpan, points: PointCount = 2000) -> Response:
    """List the charted measures of a stay's windows, oldest first.

    If there are more windows than `points`, they are downsampled. That keeps the valid windows with the peaks and
    troughs, and some of the other windows.
    """
    with context.database.reading() as connection:
        rows = series.charted_windows_in(connection, stay.id, span)
    points = min(points, MAX_POINTS)
    if len(rows) > points:
        rows = [rows[index] for index in _peak_window_indices(rows, points)]
    names = ("reason", "valid", *CHARTED_MEASURES)
    items = [{"time": to_datetime(end_us), **dict(zip(names, values, strict=True))} for end_us, *values in rows]
    return json_response({"items": items, "next": None})


@router.get("/beds/{bed}/trends", response_model=Page[Trend])
def list_trends(
    context: Context,
    stay: RequestedStay,
    span: LimitedSpan,
    channels: Annotated[
        list[str] | None, Query(description="The channels to return, as names joined by commas. Omit it for all.")
    ] = None,
    points: PointCount = 10_000,
) -> Response:
    """List a stay's 10 s means, oldest first.

    If there are more rows than `points`, they are downsampled. That keeps the rows with the peaks and troughs.
    """
    with context.database.reading() as connection:
        table = series.trends_in(connection, stay.id, span, _parse_channels(channels or []))
    rows = table.downsample(min(points, MAX_POINTS)).rows()
    items = [{"time": to_datetime(time_us), **values} for time_us, values in rows]
    return json_response({"items": items, "next": None})


@router.get("/beds/{bed}/summary")
def get_summary(stay: RequestedStay, span: LimitedSpan, context: Context) -> Summary:
    """Get the handover summary for a span of a stay. By default, it runs from the stay's start to its latest data."""
    start_us, end_us = _clip_to_stay(span, stay)
    duration_s = (end_us - start_us) / SECOND_US
    # A mean has the time of its epoch's end, so one at the very start belongs to the previous span.
    after_start = Span(span.start_us + 1, span.end_us)
    with context.database.reading() as connection:
        means = series.trends_in(connection, stay.id, after_start, SUMMARISED_CHANNELS).values_by_channel()
        windows = [(row.end_us, row.measures) for row in series.windows_in(connection, stay.id, after_start)]
        alert_kinds = alerts.kinds_during(connection, stay.id, span)
        events = events_in(connection, stay.id, span)
    summary = handover.summarise_handover(duration_s, means, windows, alert_kinds, stay_thresholds(stay))
    return Summary(
        stay=stay.id,
        start=to_datetime(start_us),
        end=to_datetime(end_us),
        events=[Event.from_row(row) for row in events],
        **asdict(summary),
    )


@router.get("/beds/{bed}/cppopt")
def get_cppopt(
    stay: RequestedStay,
    context: Context,
    end: Annotated[
        Timestamp | None,
        Query(description="The end of the 8 h to use, in ISO 8601 with a zone. Omit it for the stay's latest data."),
    ] = None,
) -> CppoptCurve:
    """Get the curve of PRx against CPP for the 8 h up to `end`, and the CPP at which PRx is lowest, if there is one."""
    end_us = to_us(end) if end else _data_end_us(stay)
    with context.database.reading() as connection:
        table = series.trends_in(connection, stay.id, Span(end_us - _CPPOPT_SPAN_US, end_us), ("cpp", "prx"))
    cpp, prx = table.values.T
    curve = cppopt_curve(table.times_us, cpp, prx, end_us)
    times = {"start": to_datetime_or_none(curve.start_us), "end": to_datetime(end_us)}
    return CppoptCurve.model_validate(asdict(curve) | times)


@router.get("/beds/{bed}/beats")
def list_beats(
    context: Context,
    stay: RequestedStay,
    span: RequestedSpan,
    limit: PageSize = DEFAULT_PAGE_SIZE,
    cursor: NumberCursor = None,
) -> Page[Beat]:
    """List a stay's heartbeats, oldest first."""
    with context.database.reading() as connection:
        rows = series.beats_in(connection, stay.id, span_after(cursor, span), limit + 1)
    return paginate(rows, limit, Beat.from_row, "time_us")


def _requested_window(
    context: Context,
    stay: RequestedStay,
    time: Annotated[
        Timestamp | None,
        Query(description="A time near the window's end, in ISO 8601 with a zone. Omit it for the latest window."),
    ] = None,
) -> WindowRow:
    with context.database.reading() as connection:
        last_us = series.last_window_us(connection, stay.id)
        if last_us is None:
            raise HTTPException(404, "The stay has no window yet.")
        time_us = min(to_us(time), last_us) if time else last_us
        return _nearest_window(connection, stay.id, time_us)


@router.get("/beds/{bed}/windows/detail")
async def get_window_detail(
    context: Context, stay: RequestedStay, row: Annotated[WindowRow, Depends(_requested_window)]
) -> WindowDetail:
    """Fit the window that ends nearest to `time` again, and return its intervals, volatility, spectrum and tests."""
    return await context.process_pool.run(_refit_window, row, stay.start_us, context.settings.repair_rule)


def _peak_window_indices(rows: Sequence[series.ChartedWindowRow], points: int) -> list[int]:
    """Choose the rows of `series.charted_windows_in` that downsampling keeps."""
    times_us, _, valid, *charted_columns = zip(*rows, strict=True)
    peaked_columns = [
        column for name, column in zip(CHARTED_MEASURES, charted_columns, strict=True) if name in TILE_MEASURES
    ]
    valid_values = np.where(valid, np.array(peaked_columns, np.float64), np.nan)
    # With `valid` as a column of its own, some of the invalid windows are kept too.
    table = TrendTable([*TILE_MEASURES, "valid"], np.array(times_us), np.vstack([valid_values, valid]).T)
    return table.peak_rows(points)


def _parse_channels(parameters: list[str]) -> list[str]:
    """Return the channel names in the values of the query parameter `channels`."""
    try:
        names = [channel_name(label) for parameter in parameters for label in parameter.split(",") if label]
    except ChannelError as error:
        raise validation_error(("query", "channels"), str(error)) from None
    if len(names) > MAX_CHANNELS:
        raise validation_error(("query", "channels"), f"Ask for at most {MAX_CHANNELS} channels")
    return names


def _data_end_us(stay: StayRow) -> int:
    """Return the time of the stay's latest data, or its start if it has none."""
    return stay.latest_us or stay.start_us


def _clip_to_stay(span: Span, stay: StayRow) -> tuple[int, int]:
    """Return the start and end of the part of a span that lies in the stay. An open span ends at the latest data."""
    is_open_ended = span.end_us == Span().end_us
    stay_end_us = _data_end_us(stay) if is_open_ended else (stay.ended_us or now_us())
    start_us = max(span.start_us, stay.start_us)
    end_us = max(min(span.end_us, stay_end_us), start_us)
    return start_us, end_us


def _nearest_window(connection: Connection, stay_id: str, time_us: int) -> WindowRow:
    """Return the window that ends nearest to a time, which must not be after the end of the stay's last window."""
    following: WindowRow = series.windows_in(connection, stay_id, Span(time_us), 1)[0]
    # A nearer window cannot lie further back than the following one lies ahead. That is usually under a minute.
    max_lookback_us = following.end_us - time_us
    lookback_us = MINUTE_US
    while True:
        earlier: Sequence[WindowRow] = series.windows_in(connection, stay_id, Span(time_us - lookback_us, time_us))
        if earlier:
            return min(earlier[-1], following, key=lambda row: abs(row.end_us - time_us))
        if lookback_us >= max_lookback_us:
            return following
        lookback_us *= 2


def _refit_window(database: Database, row: WindowRow, stay_start_us: int, repair_rule: str) -> WindowDetail:
    """Fit a window again. This runs in the process pool, so the API process does not import the numerical libraries."""
    from neurobeat_service.research.window_detail import build_window_detail

    return build_window_detail(database, row, stay_start_us, repair_rule)
