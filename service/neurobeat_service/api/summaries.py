"""What is worked out from a stay on demand: the handover summary and the CPPopt curve."""

from dataclasses import asdict
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from neurobeat_service.api.context import Context
from neurobeat_service.api.journal import Event
from neurobeat_service.api.moments import Moment
from neurobeat_service.api.scope import StayRow, UnpagedSpan
from neurobeat_service.store import alerts, series
from neurobeat_service.store.events import events_in
from neurobeat_service.times import maybe_datetime, now_us, to_datetime, to_us
from neurobeat_streaming.core import handover
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import HOUR_US, SECOND_US
from neurobeat_streaming.core.trends import cppopt_curve
from neurobeat_streaming.core.trends.curve import CppBin

_CPPOPT_SPAN_US = 8 * HOUR_US

router = APIRouter(tags=["beds"])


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
def get_summary(stay: StayRow, span: UnpagedSpan, parts: Context) -> Summary:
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
    numbers = handover.hand_over((end_us - start_us) / SECOND_US, means, windows, kinds, Thresholds(**stay.thresholds))
    frame = {"stay": stay.id, "start": to_datetime(start_us), "end": to_datetime(end_us)}
    return Summary(**frame, **asdict(numbers), events=[Event.of(row) for row in events])


@router.get("/beds/{bed}/cppopt")
def get_cppopt(
    stay: StayRow,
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
