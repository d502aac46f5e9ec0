"""Every bed as it is now.

The small trends of every bed, in one call.

The last seconds of a bed's raw signals.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from datetime import datetime
from typing import Annotated, Any

import numpy as np
import redis
from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import BaseModel, Field

from neurobeat_service.api.deps import AppState, Context, CurrentStayRow, Page, json_reply
from neurobeat_service.api.routes.alerts import Shelf
from neurobeat_service.pipeline.watchdog import NO_REDIS, Pipeline
from neurobeat_service.schemas import Alert, Stay, Window, window_document
from neurobeat_service.store import alerts, series, stays
from neurobeat_service.store.series import Outlines
from neurobeat_service.times import maybe_datetime, now_us, to_datetime
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.channels import unit_of
from neurobeat_streaming.core.chunks import SECOND_US, Samples
from neurobeat_streaming.core.heart.types import REASONS
from neurobeat_streaming.core.trends import trend_unit
from neurobeat_streaming.transport.client import Partition, state_field
from neurobeat_streaming.transport.samples import RECENT_S, recent_updates

Document = dict[str, Any]

router = APIRouter(tags=["beds"])


class Reading(BaseModel):
    """A channel's latest 10 s mean."""

    value: float
    unit: str | None
    time: datetime
    age_s: float
    supplied: bool = Field(description="The feed gave this channel. Otherwise it was computed from others.")


class Hrv(BaseModel):
    state: str = Field(description="`ok` while windows are being fitted, or else why they are not.")
    message: str


class Bed(BaseModel):
    bed: str
    simulated: bool
    stay: Stay
    age_s: float | None = Field(description="How old the newest sample is.")
    latest: dict[str, Reading]
    hrv: Hrv
    window: Window | None = Field(description="The latest window.")
    window_age_s: float | None
    alerts: list[Alert] = Field(description="The open physiological ones.")
    technical_alerts: list[Alert]
    shelves: list[Shelf]


class Ward(Page[Bed]):
    time: datetime = Field(description="The server's clock, from which the ages are counted.")
    cursor: str | None = Field(description="Follow the websocket from here to miss nothing. Null while Redis is away.")
    pipeline: Pipeline = Field(description="Unless it is `ok`, show its message: the numbers are not live.")


@router.get("/beds", response_model=Ward)
def list_beds(parts: Context) -> Response:
    """Every occupied bed with its latest values, their age and its open alerts."""
    try:
        # Taken first: a follower may then see something twice, but never misses it.
        cursor, pipeline = parts.announcer.latest_cursor(), parts.pipeline.now()
    except redis.RedisError:
        cursor, pipeline = None, Pipeline(False, NO_REDIS)
    time_us = now_us()
    frame = {"next": None, "time": to_datetime(time_us), "cursor": cursor, "pipeline": pipeline}
    return json_reply({"items": _beds(parts, None, time_us), **frame})


@router.get("/beds/{bed}", response_model=Bed)
def get_bed(stay: CurrentStayRow, parts: Context) -> Response:
    """One bed of that list."""
    if not (found := _beds(parts, stay.bed, now_us())):
        raise HTTPException(404, f"Bed {stay.bed} is empty.")
    return json_reply(found[0])


def _beds(parts: AppState, only: str | None, time_us: int) -> list[Document]:
    with parts.database.reading() as connection:
        rows = sorted(stays.current(connection, only), key=lambda stay: _natural(stay.bed))
        means = _by_stay(series.latest_means(connection, stays.current_in(only)))
        windows = {row.stay: row for row in series.latest_windows(connection, stays.current_in(only))}
        on_show = _by_stay(alerts.newest(connection, time_us, bed=only, state="open"))
        shelved = _by_stay([shelf for shelf in alerts.all_shelves(connection) if shelf.until_us > time_us])
    return [_bed(row, means[row.id], windows.get(row.id), on_show[row.id], shelved[row.id], time_us) for row in rows]


def _bed(stay: Any, means: list[Any], window: Any, on_show: list[Any], shelved: list[Any], time_us: int) -> Document:
    return {
        "bed": stay.bed,
        "simulated": stay.simulated,
        "stay": Stay.of(stay),
        "age_s": None if stay.latest_us is None else _age_s(stay.latest_us, time_us),
        "latest": {
            channel: _reading(channel, end_us, value, supplied, time_us)
            for _, channel, end_us, value, supplied in means
        },
        "hrv": {"state": stay.hrv_state or "missing", "message": stay.hrv_message or REASONS["missing"]},
        "window": window_document(window._mapping, stay.start_us) if window else None,
        "window_age_s": _age_s(window.end_us, time_us) if window else None,
        "alerts": [Alert.of(alert) for alert in on_show if alert.priority != "technical"],
        "technical_alerts": [Alert.of(alert) for alert in on_show if alert.priority == "technical"],
        "shelves": [Shelf(kind=shelf.kind, until=to_datetime(shelf.until_us)) for shelf in shelved],
    }


def _reading(channel: str, end_us: int, value: float, supplied: bool, time_us: int) -> Document:
    unit, age_s = trend_unit(channel), _age_s(end_us, time_us)
    return {"value": value, "unit": unit, "time": to_datetime(end_us), "age_s": age_s, "supplied": supplied}


def _age_s(then_us: int, time_us: int) -> float:
    return round((time_us - then_us) / SECOND_US, 1)


def _by_stay(rows: Sequence[Any]) -> dict[str, list[Any]]:
    grouped: dict[str, list[Any]] = defaultdict(list)
    for row in rows:
        grouped[row.stay].append(row)
    return grouped


def _natural(bed: str) -> list[str]:
    """Bed 2 comes before bed 10."""
    return [part.zfill(64) if part.isdigit() else part for part in re.split(r"(\d+)", bed)]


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


_LOWEST_RATE_HZ = 10


class Waveform(BaseModel):
    """An unbroken stretch. A channel with a gap has several."""

    channel: str
    unit: str | None
    start: datetime
    rate: float
    values: list[float | None]


class Waveforms(Page[Waveform]):
    stay: str
    end: datetime | None = Field(description="The newest sample of any channel.")
    beats: list[datetime] = Field(description="Those decided so far. They trail the ECG by a few seconds.")


@router.get("/beds/{bed}/waveforms", response_model=Waveforms)
def get_waveforms(
    stay: CurrentStayRow, parts: Context, seconds: Annotated[float, Query(gt=0, le=RECENT_S)] = 10
) -> Response:
    """The newest samples of each channel of 10 Hz or more. They are dropped after 5 min with no data."""
    occupant = parts.intake.ledger(stay.bed).stay
    with parts.database.reading() as connection:
        # The bed may have changed hands since its stay was looked up.
        is_same = occupant and occupant.id in stays.ledger_ids(connection, stay.id)
        runs = _runs(_recent(parts, stay.bed, occupant.id, seconds), seconds) if occupant and is_same else []
        end_us = max((run.end_us for run in runs), default=None)
        span = series.Span(end_us - round(seconds * SECOND_US), end_us) if end_us else None
        beats = series.beats_in(connection, stay.id, span) if span else []
    items = [
        {"channel": run.channel, "unit": unit_of(run.channel), "start": to_datetime(run.start_us), "rate": run.rate_hz}
        | {"values": run.values.astype(np.float32)}
        for run in runs
    ]
    marks = [to_datetime(beat.time_us) for beat in beats]
    return json_reply({"items": items, "next": None, "stay": stay.id, "end": maybe_datetime(end_us), "beats": marks})


def _recent(parts: Context, bed: str, stay_id: str, seconds: float) -> list[Samples]:
    deliveries = recent_updates(parts.client, Partition.of(bed), state_field(bed, stay_id), seconds)
    chunks = [chunk for delivery in deliveries for chunk in delivery.chunks if isinstance(chunk, Samples)]
    return [chunk for chunk in chunks if chunk.rate_hz >= _LOWEST_RATE_HZ]


def _runs(chunks: list[Samples], seconds: float) -> list[Samples]:
    from_us = max((chunk.end_us for chunk in chunks), default=0) - round(seconds * SECOND_US)
    groups: list[list[Samples]] = []
    for chunk in sorted(chunks, key=lambda chunk: (chunk.channel, chunk.start_us)):
        if len(part := chunk.cut(chunk.count_before(from_us))):
            if groups and _continues(groups[-1][-1], part):
                groups[-1].append(part)
            else:
                groups.append([part])
    return [
        Samples(run[0].channel, run[0].start_us, run[0].rate_hz, np.concatenate([part.values for part in run]))
        for run in groups
    ]


def _continues(last: Samples, chunk: Samples) -> bool:
    is_alike = (last.channel, last.rate_hz) == (chunk.channel, chunk.rate_hz)
    return is_alike and abs(chunk.start_us - last.end_us) * chunk.rate_hz <= SECOND_US
