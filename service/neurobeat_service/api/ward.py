"""Every bed as it is now."""

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import redis
from fastapi import APIRouter, HTTPException, Response
from pydantic import BaseModel, Field

from neurobeat_service.alerting.pipeline import NO_REDIS, Pipeline
from neurobeat_service.api.alerts import Shelf
from neurobeat_service.api.context import Context, Parts
from neurobeat_service.api.pages import Page
from neurobeat_service.api.replies import json_reply
from neurobeat_service.api.scope import CurrentStayRow
from neurobeat_service.documents import Alert, Stay, Window, window_document
from neurobeat_service.store import alerts, series, shelves, stays
from neurobeat_service.times import now_us, to_datetime
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.heart.events import REASONS
from neurobeat_streaming.core.trends import trend_unit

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


def _beds(parts: Parts, only: str | None, time_us: int) -> list[Document]:
    with parts.database.reading() as connection:
        rows = sorted(stays.current(connection, only), key=lambda stay: _natural(stay.bed))
        means = _by_stay(series.latest_means(connection, stays.current_in(only)))
        windows = {row.stay: row for row in series.latest_windows(connection, stays.current_in(only))}
        on_show = _by_stay(alerts.newest(connection, time_us, bed=only, state="open"))
        shelved = _by_stay([shelf for shelf in shelves.every(connection) if shelf.until_us > time_us])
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
