"""Routes for the current state of the ward: each bed's latest values, its sparklines and its raw waveforms."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict
from datetime import datetime
from typing import Annotated, Protocol, TypeVar

import numpy as np
import redis
from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import BaseModel, Field

from neurobeat_service.api.deps import AppState, Context, CurrentStay, json_response
from neurobeat_service.api.pagination import Page
from neurobeat_service.api.routes.alerts import Shelf
from neurobeat_service.pipeline.health import NO_REDIS_MESSAGE, Pipeline
from neurobeat_service.schemas import Alert, Stay, Window, window_document
from neurobeat_service.store import alerts, series, stays
from neurobeat_service.store.points import Span
from neurobeat_service.store.rows import BedAlertRow, LatestMeanRow, ShelfRow, StayRow, WindowRow
from neurobeat_service.store.series import WardExtremes
from neurobeat_service.times import now_us, to_datetime, to_datetime_or_none
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.channels import MIN_WAVEFORM_HZ, unit_of
from neurobeat_streaming.core.chunks import SECOND_US, Samples
from neurobeat_streaming.core.heart.types import REASONS
from neurobeat_streaming.core.trends import trend_unit
from neurobeat_streaming.transport.client import Partition, state_field
from neurobeat_streaming.transport.samples import RECENT_WAVEFORM_S, recent_updates

_OUTLINE_DECIMALS = 3
_MAX_BED_ID_LENGTH = 64

# These routes are polled often, so they build their replies as dicts. The models only describe the replies.
_Document = dict[str, object]

router = APIRouter(tags=["beds"])


class Reading(BaseModel):
    """A channel's latest 10 s mean."""

    value: float = Field(description="The mean over the 10 s epoch, in the unit that `unit` gives.")
    unit: str | None = Field(description="The channel's unit, such as mmHg. Null if it has none, or none is known.")
    time: datetime = Field(description="The end of the 10 s epoch.")
    age_s: float = Field(description="How long ago the epoch ended by the server's clock, in seconds.")
    supplied: bool = Field(description="True if the feed sent this channel, and false if it was computed from others.")


class Hrv(BaseModel):
    """The state of a bed's heart rate variability (HRV) analysis."""

    state: str = Field(description="`ok` while windows are being fitted. Otherwise the reason, such as `noise`.")
    message: str = Field(description="The state of the HRV analysis, in words for a person.")


class Bed(BaseModel):
    """An occupied bed, with its latest values and its open alerts."""

    bed: str = Field(description="The bed's id.")
    simulated: bool = Field(description="Whether the bed's data is simulated, and not from a patient.")
    stay: Stay = Field(description="The bed's current stay.")
    age_s: float | None = Field(description="The age of the newest sample, in seconds. Null if the stay has no data.")
    latest: dict[str, Reading] = Field(description="The latest 10 s mean of each channel, by the channel's name.")
    hrv: Hrv = Field(description="Whether windows of beats are being fitted, and if not, why.")
    window: Window | None = Field(description="The latest window of beats. Null if the stay has none yet.")
    window_age_s: float | None = Field(
        description="How long ago the latest window ended, in seconds. Null if the stay has no window yet."
    )
    alerts: list[Alert] = Field(description="The open alerts about the patient, newest first.")
    technical_alerts: list[Alert] = Field(description="The open alerts about the signal or the system, newest first.")
    shelves: list[Shelf] = Field(description="The kinds of alert that are shelved (silenced) for the stay.")


class Ward(Page[Bed]):
    """All occupied beds, always on one page."""

    time: datetime = Field(description="The time on the server's clock, from which the ages are counted.")
    cursor: str | None = Field(
        description="The `cursor` to give to the websocket `/live`, to receive every event after this reply. "
        "Null while Redis is unavailable."
    )
    pipeline: Pipeline = Field(
        description="Whether data is being processed. If its `ok` is false, the numbers are not live: show its message."
    )


class Outline(BaseModel):
    """The lowest and highest values of one series in equal time bins, oldest first, rounded to three decimals."""

    low: list[float | None] = Field(description="Each bin's lowest value, in the series' unit. Null for an empty bin.")
    high: list[float | None] = Field(
        description="Each bin's highest value, in the series' unit. Null for an empty bin."
    )


class BedTrends(BaseModel):
    """The recent trends of one bed, for sparklines."""

    bed: str = Field(description="The bed's id.")
    stay: str = Field(description="The id of the bed's current stay.")
    thresholds: dict[str, float] = Field(
        description="The alert thresholds that applied to the stay's latest data. `Thresholds` gives names and units."
    )
    series: dict[str, Outline] = Field(
        description="The outline of each series that has data, by name: the channels icp and cpp (mmHg), hr (beats a "
        "minute) and prx, and the measures d, u_plus_v, lfn and hfn of valid windows."
    )


class WardTrends(Page[BedTrends]):
    """The recent trends of all occupied beds, always on one page."""

    start: datetime = Field(description="The start of the first time bin.")
    end: datetime = Field(description="The end of the last time bin, which contains the present moment.")


class Waveform(BaseModel):
    """A run of consecutive samples of one channel. A channel with a gap has several runs."""

    channel: str = Field(description="The channel's name.")
    unit: str | None = Field(description="The channel's unit, such as mV. Null if it has none, or none is known.")
    start: datetime = Field(description="The time of the first sample.")
    rate: float = Field(description="The sampling rate, in Hz.")
    values: list[float | None] = Field(description="The samples, in the channel's unit. Null is a missing sample.")


class Waveforms(Page[Waveform]):
    """The latest raw samples of a bed, always on one page."""

    stay: str = Field(description="The id of the bed's current stay.")
    end: datetime | None = Field(
        description="The end of the newest samples of any channel. Null if there are no recent samples."
    )
    beats: list[datetime] = Field(
        description="The times of the beats detected in these samples. Detection lags the ECG by a few seconds."
    )


@router.get("/beds", response_model=Ward)
def list_beds(context: Context) -> Response:
    """List every occupied bed with its latest values, their age and its open alerts."""
    try:
        # The cursor is read before the beds, so a subscriber may see a change twice, but never misses one.
        cursor = context.live_stream.latest_cursor()
        pipeline = context.pipeline_watch.summary()
    except redis.RedisError:
        cursor = None
        pipeline = Pipeline(False, NO_REDIS_MESSAGE)
    time_us = now_us()
    items = _read_beds(context, None, time_us)
    return json_response(
        {"items": items, "next": None, "time": to_datetime(time_us), "cursor": cursor, "pipeline": pipeline}
    )


@router.get("/beds/{bed}", response_model=Bed)
def get_bed(stay: CurrentStay, context: Context) -> Response:
    """Get one occupied bed with its latest values, their age and its open alerts."""
    documents = _read_beds(context, stay.bed, now_us())
    if not documents:
        raise HTTPException(404, f"Bed {stay.bed} is empty.")
    return json_response(documents[0])


@router.get("/ward/trends", response_model=WardTrends)
def list_ward_trends(
    context: Context,
    seconds: Annotated[int, Query(ge=600, le=86_400, description="How far back the trends go, in seconds.")] = 10_800,
    points: Annotated[int, Query(ge=1, le=200, description="The number of equal time bins.")] = 90,
) -> Response:
    """List the lowest and highest values of each occupied bed in equal time bins, up to the present."""
    bin_us = seconds * SECOND_US // points
    # The bins are aligned to the clock, so that a finished bin keeps its values from one call to the next.
    first_bin = now_us() // bin_us + 1 - points
    outlines = WardExtremes(first_bin * bin_us, bin_us, points)
    with context.database.reading() as connection:
        current_stays = stays.current(connection)
        outlines.read(connection)
    defaults = asdict(Thresholds()) | context.settings.thresholds
    items = []
    for stay in current_stays:
        by_name = {}
        for name, outline in outlines.extremes.get(stay.id, {}).items():
            low, high = outline.round(_OUTLINE_DECIMALS)
            by_name[name] = {"low": low, "high": high}
        items.append({"bed": stay.bed, "stay": stay.id, "thresholds": defaults | stay.thresholds, "series": by_name})
    return json_response(
        {"items": items, "next": None, "start": to_datetime(outlines.start_us), "end": to_datetime(outlines.end_us)}
    )


@router.get("/beds/{bed}/waveforms", response_model=Waveforms)
def get_waveforms(
    stay: CurrentStay,
    context: Context,
    seconds: Annotated[
        float, Query(gt=0, le=RECENT_WAVEFORM_S, description="How much signal to return, in seconds.")
    ] = 10,
) -> Response:
    """Get the newest samples of each channel that is sampled at 10 Hz or more.

    The samples are discarded after 5 min with no new data.
    """
    ledger_stay = context.producer.ledger(stay.bed).stay
    runs: list[Samples] = []
    with context.database.reading() as connection:
        # Another patient may have taken the bed since its stay was looked up.
        if ledger_stay and ledger_stay.id in stays.ledger_ids(connection, stay.id):
            chunks = _recent_waveform_chunks(context, stay.bed, ledger_stay.id, seconds)
            runs = _join_runs(chunks, seconds)
        end_us = max((run.end_us for run in runs), default=None)
        beat_times = []
        if end_us:
            span = Span(end_us - round(seconds * SECOND_US), end_us)
            beat_times = [to_datetime(beat.time_us) for beat in series.beats_in(connection, stay.id, span)]
    items = [_waveform_document(run) for run in runs]
    return json_response(
        {"items": items, "next": None, "stay": stay.id, "end": to_datetime_or_none(end_us), "beats": beat_times}
    )


def _read_beds(context: AppState, bed: str | None, time_us: int) -> list[_Document]:
    """Return the `Bed` document of one bed, or of all occupied beds if `bed` is None."""
    with context.database.reading() as connection:
        current_stays = sorted(stays.current(connection, bed), key=lambda stay: _natural_sort_key(stay.bed))
        means = _group_by_stay(series.latest_means(connection, stays.current_filter(bed)))
        windows = {row.stay: row for row in series.latest_windows(connection, stays.current_filter(bed))}
        open_alerts = _group_by_stay(alerts.newest(connection, time_us, bed=bed, state="open"))
        shelves = _group_by_stay(shelf for shelf in alerts.all_shelves(connection) if shelf.until_us > time_us)
    return [
        _bed_document(stay, means[stay.id], windows.get(stay.id), open_alerts[stay.id], shelves[stay.id], time_us)
        for stay in current_stays
    ]


def _bed_document(
    stay: StayRow,
    means: list[LatestMeanRow],
    window: WindowRow | None,
    open_alerts: list[BedAlertRow],
    shelves: list[ShelfRow],
    time_us: int,
) -> _Document:
    return {
        "bed": stay.bed,
        "simulated": stay.simulated,
        "stay": Stay.from_row(stay),
        "age_s": None if stay.latest_us is None else _age_s(stay.latest_us, time_us),
        "latest": _reading_documents(means, time_us),
        "hrv": {"state": stay.hrv_state or "missing", "message": stay.hrv_message or REASONS["missing"]},
        "window": window_document(window._mapping, stay.start_us) if window else None,
        "window_age_s": _age_s(window.end_us, time_us) if window else None,
        "alerts": [Alert.from_row(alert) for alert in open_alerts if alert.priority != "technical"],
        "technical_alerts": [Alert.from_row(alert) for alert in open_alerts if alert.priority == "technical"],
        "shelves": [Shelf(kind=shelf.kind, until=to_datetime(shelf.until_us)) for shelf in shelves],
    }


def _reading_documents(means: Iterable[LatestMeanRow], time_us: int) -> dict[str, _Document]:
    """Return the `Reading` of each channel."""
    # Unpacking a row is faster than reading its attributes, and a large ward has thousands of these rows.
    return {
        channel: {
            "value": value,
            "unit": trend_unit(channel),
            "time": to_datetime(end_us),
            "age_s": _age_s(end_us, time_us),
            "supplied": supplied,
        }
        for _, channel, end_us, value, supplied in means
    }


def _age_s(then_us: int, time_us: int) -> float:
    return round((time_us - then_us) / SECOND_US, 1)


class _HasStay(Protocol):
    stay: str


_RowT = TypeVar("_RowT", bound=_HasStay)


def _group_by_stay(rows: Iterable[_RowT]) -> defaultdict[str, list[_RowT]]:
    grouped: defaultdict[str, list[_RowT]] = defaultdict(list)
    for row in rows:
        grouped[row.stay].append(row)
    return grouped


def _natural_sort_key(bed: str) -> list[str]:
    """Return a key that sorts bed 2 before bed 10."""
    return [part.zfill(_MAX_BED_ID_LENGTH) if part.isdigit() else part for part in re.split(r"(\d+)", bed)]


def _recent_waveform_chunks(context: AppState, bed: str, ledger_stay_id: str, seconds: float) -> list[Samples]:
    """Read the stay's latest chunks from Redis, and keep those that are sampled fast enough to be waveforms."""
    updates = recent_updates(context.redis_client, Partition.of(bed), state_field(bed, ledger_stay_id), seconds)
    chunks = [chunk for update in updates for chunk in update.chunks if isinstance(chunk, Samples)]
    return [chunk for chunk in chunks if chunk.rate_hz >= MIN_WAVEFORM_HZ]


def _join_runs(chunks: list[Samples], seconds: float) -> list[Samples]:
    """Cut the chunks to the last `seconds` of data, and join those that follow each other without a gap."""
    from_us = max((chunk.end_us for chunk in chunks), default=0) - round(seconds * SECOND_US)
    runs: list[list[Samples]] = []
    for chunk in sorted(chunks, key=lambda chunk: (chunk.channel, chunk.start_us)):
        part = chunk.cut(chunk.count_before(from_us))
        if not len(part):
            continue
        if runs and _is_contiguous(runs[-1][-1], part):
            runs[-1].append(part)
        else:
            runs.append([part])
    return [
        Samples(run[0].channel, run[0].start_us, run[0].rate_hz, np.concatenate([part.values for part in run]))
        for run in runs
    ]


def _is_contiguous(previous: Samples, chunk: Samples) -> bool:
    """Return whether a chunk continues the previous one, to within one sample."""
    is_same_signal = previous.channel == chunk.channel and previous.rate_hz == chunk.rate_hz
    return is_same_signal and abs(chunk.start_us - previous.end_us) * chunk.rate_hz <= SECOND_US


def _waveform_document(run: Samples) -> _Document:
    return {
        "channel": run.channel,
        "unit": unit_of(run.channel),
        "start": to_datetime(run.start_us),
        "rate": run.rate_hz,
        "values": run.values.astype(np.float32),
    }
