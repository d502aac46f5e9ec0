"""Every bed as it is now."""

import re
from datetime import datetime
from typing import Any

from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, Field

from neurobeat_service.api.context import BedId, Context, Parts
from neurobeat_service.api.pages import Page
from neurobeat_service.documents import Alert, Window
from neurobeat_service.store import reading
from neurobeat_service.times import now_us, to_datetime
from neurobeat_streaming.core.channels import unit_of
from neurobeat_streaming.core.chunks import SECOND_US

router = APIRouter(tags=["beds"])


class Reading(BaseModel):
    """A channel's latest 10 s mean."""

    value: float
    unit: str | None
    time: datetime
    age_s: float
    supplied: bool = Field(description="The feed gave this channel. Otherwise it was computed from others.")


class Stay(BaseModel):
    id: str
    start: datetime
    provisional: bool = Field(description="Opened by data after an hour of silence, so perhaps the same patient.")


class Hrv(BaseModel):
    state: str = Field(description="`ok` while windows are being fitted, or else why they are not.")
    message: str


class Bed(BaseModel):
    bed: str
    simulated: bool
    stay: Stay
    age_s: float = Field(description="How old the newest sample is.")
    latest: dict[str, Reading]
    hrv: Hrv
    window: Window | None = Field(description="The latest window.")
    window_age_s: float | None
    alerts: list[Alert] = Field(description="Those still in force.")


class Ward(Page[Bed]):
    time: datetime = Field(description="The server's clock, from which the ages are counted.")
    cursor: str = Field(description="Follow the websocket from here to miss nothing that came after this reply.")


@router.get("/beds")
def list_beds(parts: Context) -> Ward:
    """Every bed with its latest values, their age and its open alerts."""
    # Taken first: a follower may then see something twice, but never misses it.
    cursor = parts.announcer.latest_cursor()
    time_us = now_us()
    return Ward(items=_beds(parts, None, time_us), next=None, time=to_datetime(time_us), cursor=cursor)


@router.get("/beds/{bed}")
def get_bed(bed: BedId, parts: Context) -> Bed:
    """One bed of that list."""
    if not (found := _beds(parts, bed, now_us())):
        raise HTTPException(404, f"Bed {bed} has no data.")
    return found[0]


def _beds(parts: Parts, only: str | None, time_us: int) -> list[Bed]:
    with parts.database.reading() as connection:
        stays = sorted(reading.current_stays(connection, only), key=lambda stay: _natural(stay.bed))
        means = _by_stay(reading.latest_means(connection, only))
        windows = {row.stay: row for row in reading.latest_windows(connection, only)}
        alerts = _by_stay(reading.newest_alerts(connection, only, "open"))
    return [
        _bed(stay, means.get(stay.id, []), windows.get(stay.id), alerts.get(stay.id, []), time_us) for stay in stays
    ]


def _bed(stay: Any, means: list[Any], window: Any, alerts: list[Any], time_us: int) -> Bed:
    return Bed(
        bed=stay.bed,
        simulated=stay.simulated,
        stay=Stay(id=stay.id, start=to_datetime(stay.start_us), provisional=stay.provisional),
        age_s=_age_s(stay.latest_us, time_us),
        latest={mean.channel: _reading(mean, time_us) for mean in means},
        hrv=Hrv(state=stay.hrv_state, message=stay.hrv_message),
        window=Window.of(window, stay.id, stay.start_us) if window else None,
        window_age_s=_age_s(window.end_us, time_us) if window else None,
        alerts=[Alert.of(alert) for alert in alerts],
    )


def _reading(mean: Any, time_us: int) -> Reading:
    return Reading(
        value=mean.value,
        unit=unit_of(mean.channel),
        time=to_datetime(mean.end_us),
        age_s=_age_s(mean.end_us, time_us),
        supplied=mean.supplied,
    )


def _age_s(then_us: int, time_us: int) -> float:
    return round((time_us - then_us) / SECOND_US, 1)


def _by_stay(rows: reading.Rows) -> dict[str, list[Any]]:
    grouped: dict[str, list[Any]] = {}
    for row in rows:
        grouped.setdefault(row.stay, []).append(row)
    return grouped


def _natural(bed: str) -> list[str]:
    """Bed 2 comes before bed 10."""
    return [part.zfill(64) if part.isdigit() else part for part in re.split(r"(\d+)", bed)]
