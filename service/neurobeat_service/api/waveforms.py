"""The last seconds of a bed's raw signals."""

from datetime import datetime
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, Field

from neurobeat_service.api.context import Context
from neurobeat_service.api.pages import Page
from neurobeat_service.api.replies import json_reply
from neurobeat_service.api.scope import CurrentStayRow
from neurobeat_service.store import series, stays
from neurobeat_service.times import maybe_datetime, to_datetime
from neurobeat_streaming.core.channels import unit_of
from neurobeat_streaming.core.chunks import SECOND_US, Samples
from neurobeat_streaming.transport.checkpoints import RECENT_S, recent_deliveries
from neurobeat_streaming.transport.keys import Partition, state_field

_LOWEST_RATE_HZ = 10

router = APIRouter(tags=["beds"])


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
    deliveries = recent_deliveries(parts.client, Partition.of(bed), state_field(bed, stay_id), seconds)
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
