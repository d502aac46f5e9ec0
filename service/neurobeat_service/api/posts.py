"""The body of a post of samples, checked and turned into chunks."""

from typing import Annotated

import numpy as np
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from neurobeat_service.api.moments import Moment
from neurobeat_service.api.problems import invalid
from neurobeat_service.ingesting import ahead_message, is_ahead
from neurobeat_service.times import to_us
from neurobeat_streaming.core.channels import ChannelError, channel_name, check_rate, unit_factor
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Chunk, Floats, Samples

MOST_CHUNKS = 10_000
MOST_VALUES = 2_000_000
LONGEST_CHUNK_S = 7 * 86_400
LONGEST_POST_DAYS = 100
LARGEST_VALUE = 1e12
# No heart beats this fast, so a shorter typical interval was sent in the wrong unit.
SHORTEST_MEDIAN_RR_MS = 100

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]


class PostedChunk(BaseModel):
    """A stretch of one channel."""

    model_config = ConfigDict(extra="forbid")

    channel: str = Field(
        max_length=64,
        description="`ecg` or a lead's name, `icp`, `abp`, any other numeric channel, or `rr` or `beats`.",
        examples=["ecg"],
    )
    start: Moment = Field(description="When the first value was taken, with a zone.", examples=["2026-01-05T08:00:00Z"])
    rate: Number | None = Field(None, description="Values a second. Not for `rr` and `beats`.", examples=[250])
    unit: str | None = Field(None, max_length=32, description="By default mV, mmHg, ms for `rr` and s for `beats`.")
    values: list[Number | None] = Field(
        fail_fast=True,
        description="Null is a missing value. `rr` holds the intervals that follow a beat at `start`, "
        "and `beats` the times of beats after `start`.",
        examples=[[0.1, None]],
    )


POST: TypeAdapter[list[PostedChunk]] = TypeAdapter(
    Annotated[list[PostedChunk], Field(max_length=MOST_CHUNKS, fail_fast=True)]
)


class _FieldError(ValueError):
    """Its arguments are the field and the message."""


def parse_post(body: bytes, now_us: int) -> dict[int, Chunk]:
    """The chunks that hold anything, by their place in the body."""
    try:
        posted = POST.validate_json(body)
    except ValidationError as error:
        found = error.errors(include_url=False, include_input=False)
        raise RequestValidationError([{**item, "loc": ("body", *item["loc"])} for item in found]) from None
    if sum(len(item.values) for item in posted) > MOST_VALUES:
        raise too_many_values()
    chunks = {}
    for index, item in enumerate(posted):
        try:
            if (chunk := _chunk(item, now_us)) is not None:
                chunks[index] = chunk
        except _FieldError as error:
            raise invalid(("body", index, error.args[0]), error.args[1]) from None
    _check_together(posted, chunks)
    return chunks


def too_many_values() -> RequestValidationError:
    return invalid(("body", "values"), f"A post holds at most {MOST_VALUES:,} values. Split it")


def _check_together(posted: list[PostedChunk], chunks: dict[int, Chunk]) -> None:
    if sum(chunk.end_us - chunk.start_us for chunk in chunks.values()) > LONGEST_POST_DAYS * 86_400 * SECOND_US:
        raise invalid(("body", "values"), f"A post's chunks span at most {LONGEST_POST_DAYS} days together. Split it")
    labels: dict[str, str] = {}
    for index, chunk in chunks.items():
        label = posted[index].channel
        if (other := labels.setdefault(chunk.channel, label)).casefold() != label.casefold():
            raise invalid(("body", index, "channel"), f"{other} and {label} both mean {chunk.channel}. Rename one")


def _chunk(posted: PostedChunk, now_us: int) -> Chunk | None:
    try:
        channel = channel_name(posted.channel)
    except ChannelError as error:
        raise _FieldError("channel", str(error)) from None
    values = _values(channel, posted)
    chunk = _beats(channel, posted, values) if channel in ("rr", "beats") else _samples(channel, posted, values)
    if not len(values):
        return None
    if is_ahead(chunk, now_us):
        raise _FieldError("start", f"The last value {ahead_message(now_us)}")
    return chunk


def _values(channel: str, posted: PostedChunk) -> Floats:
    values = np.array(posted.values, dtype=np.float64)
    if (np.abs(values) > LARGEST_VALUE).any():
        raise _FieldError("values", f"A value must lie within ±{LARGEST_VALUE:g}. Send null for a missing one")
    try:
        return values * unit_factor(channel, posted.unit)
    except ChannelError as error:
        raise _FieldError("unit", str(error)) from None


def _samples(channel: str, posted: PostedChunk, values: Floats) -> Samples:
    if posted.rate is None:
        raise _FieldError("rate", f"{channel} needs its rate, in values a second")
    try:
        check_rate(channel, posted.rate)
    except ChannelError as error:
        raise _FieldError("rate", str(error)) from None
    _check_span(len(values) / posted.rate)
    return Samples(channel, to_us(posted.start), posted.rate, values)


def _beats(channel: str, posted: PostedChunk, values: Floats) -> BeatTimes:
    if posted.rate is not None:
        raise _FieldError("rate", f"{channel} is not evenly sampled. Leave the rate out")
    if np.isnan(values).any():
        raise _FieldError("values", f"{channel} cannot hold null. After a gap, start a new chunk")
    offsets_s = np.concatenate([[0], np.cumsum(values) / 1000]) if channel == "rr" else values
    _check_span(np.abs(offsets_s).max(initial=0))
    offsets_us = np.rint(offsets_s * SECOND_US).astype(np.int64)
    rr_ms = np.diff(offsets_us) / 1000
    if (rr_ms <= 0).any() or (offsets_us < 0).any():
        raise _FieldError("values", "Each beat must come after the one before it, and none before `start`")
    if len(rr_ms) > 2 and np.median(rr_ms) < SHORTEST_MEDIAN_RR_MS:
        raise _FieldError("unit", f"These beats are {np.median(rr_ms):g} ms apart. If they are in seconds, set it to s")
    return BeatTimes(to_us(posted.start) + offsets_us)


def _check_span(span_s: float) -> None:
    if span_s > LONGEST_CHUNK_S:
        raise _FieldError("values", f"A chunk spans at most {LONGEST_CHUNK_S // 86_400} days. Split it")
