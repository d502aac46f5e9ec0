"""The body of a post of samples, checked and turned into chunks.

Where a body of samples is parsed. Each value then takes some 60 bytes, so large bodies take turns.

The route that takes samples.

Ingest over a websocket. Messages are taken one by one, so each answer comes in its message's order.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Annotated, Any, TypeVar

import numpy as np
import orjson
from fastapi import APIRouter, HTTPException, Query, Request, WebSocket, WebSocketDisconnect
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError
from starlette.requests import ClientDisconnect
from starlette.status import WS_1000_NORMAL_CLOSURE, WS_1013_TRY_AGAIN_LATER

from neurobeat_service.api.deps import BedId, Context
from neurobeat_service.api.errors import invalid
from neurobeat_service.api.limits import SMALL_BODY_BYTES
from neurobeat_service.pipeline.ingest import TRANSIENT_ERRORS, RetryingIngest, ahead_message, is_ahead
from neurobeat_service.schemas import Moment
from neurobeat_service.times import now_us, to_us
from neurobeat_streaming.core.channels import ChannelError, channel_name, check_rate, unit_factor
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Chunk, Floats, Samples
from neurobeat_streaming.core.stays.ledger import IngestCounts
from neurobeat_streaming.core.stays.stay import StayConflictError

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


Parsed = TypeVar("Parsed")

_MOST_COMMAS = MOST_VALUES + 10 * MOST_CHUNKS
_thread = ThreadPoolExecutor(1, "parse")


async def parsed(body: str | bytes, parse: Callable[[], Parsed]) -> Parsed:
    # A small one is parsed sooner than a thread could be asked to.
    if len(body) <= SMALL_BODY_BYTES:
        return parse()
    if (body.count(",") if isinstance(body, str) else body.count(b",")) > _MOST_COMMAS:
        raise too_many_values()
    return await asyncio.get_running_loop().run_in_executor(_thread, _leaving_nothing, parse)


def _leaving_nothing(parse: Callable[[], Parsed]) -> Parsed:
    try:
        return parse()
    except RequestValidationError as error:
        errors = error.errors()
    # A new error, since the first one's traceback would keep all the values until the next collection.
    raise RequestValidationError(errors)


router = APIRouter(tags=["feeds"])

# The route reads its own body, to parse it faster, so FastAPI cannot describe it.
_SCHEMA = {"type": "array", "maxItems": MOST_CHUNKS, "items": PostedChunk.model_json_schema()}
_BODY = {"requestBody": {"required": True, "content": {"application/json": {"schema": _SCHEMA}}}}


class Receipt(BaseModel):
    """What became of the values. For `rr` and `beats`, these count beats."""

    accepted: int = Field(description="New values, now on disk.")
    duplicate: int = Field(description="Values for times that the channel already had. The first ones stand.")
    late: int = Field(description="Values that were not used, because their channel or the bed had moved past them.")
    warnings: list[str] = Field(description="Which chunks were late.")


@router.post("/beds/{bed}/samples", openapi_extra=_BODY)
async def post_samples(
    bed: BedId,
    request: Request,
    parts: Context,
    final: Annotated[bool, Query(description="The recording ends here: decide what was waiting for more.")] = False,
    simulated: Annotated[bool, Query(description="The data is not from a patient.")] = False,
) -> Receipt:
    """Add samples to a bed. Nothing of a faulty request is stored, and sending one again is harmless."""
    body = await _read_body(request)
    chunks = await parsed(body, lambda: parse_post(body, now_us()))
    return receipt(chunks, await parts.ingest.take(bed, list(chunks.values()), simulated=simulated, final=final))


async def _read_body(request: Request) -> bytes:
    try:
        # Windows tools put a byte-order mark before JSON.
        return (await request.body()).removeprefix(b"\xef\xbb\xbf")
    except ClientDisconnect:
        raise HTTPException(400, "The body was cut off.") from None


def receipt(chunks: dict[int, Chunk], tallies: list[IngestCounts]) -> Receipt:
    return Receipt(
        **vars(sum(tallies, IngestCounts())),
        warnings=[
            f"body[{index}]: {tally.late} values of {chunk.channel} came late, and were not used."
            for (index, chunk), tally in zip(chunks.items(), tallies, strict=True)
            if tally.late
        ],
    )


_LONGEST_ID = 200
_SHAPE = 'Send {"id": a number or a short text, "chunks": [...]}, and perhaps "final": true'


@router.websocket("/beds/{bed}/samples")
async def stream_samples(
    websocket: WebSocket, bed: BedId, parts: Context, final: bool = False, simulated: bool = False
) -> None:
    await websocket.accept()
    courier = RetryingIngest(parts.ingest, parts.client)
    # Starlette raises RuntimeError on a send that loses the race with a disconnect.
    with suppress(WebSocketDisconnect, RuntimeError):
        while (event := await websocket.receive())["type"] == "websocket.receive":
            answer = await _answer(websocket, courier, bed, event.get("text") or event.get("bytes") or b"", simulated)
            await websocket.send_text(orjson.dumps(answer).decode())
            if answer.get("retry"):
                # If the messages behind it were taken, this one would be late when it came again.
                return await websocket.close(
                    WS_1013_TRY_AGAIN_LATER, "Connect again, and send all that has no receipt."
                )
        if final and event.get("code") == WS_1000_NORMAL_CLOSURE:
            with suppress(*TRANSIENT_ERRORS, StayConflictError):
                await courier.take(bed, [], simulated=simulated, final=True)
    return None


async def _answer(
    websocket: WebSocket, courier: RetryingIngest, bed: str, data: str | bytes, simulated: bool
) -> dict[str, Any]:
    message: dict[str, Any] = {}

    def parse() -> dict[int, Chunk]:
        whole = _opened(data)
        message.update(id=whole["id"], final=whole.get("final") is True)
        return _chunks(whole)

    try:
        chunks = await parsed(data, parse)
        tallies = await courier.take(bed, list(chunks.values()), simulated=simulated, final=message["final"])
        answer = receipt(chunks, tallies).model_dump()
    except (RequestValidationError, StayConflictError, *TRANSIENT_ERRORS) as error:
        answer = await _problem(websocket, error) | {"retry": isinstance(error, TRANSIENT_ERRORS)}
    return {"id": message.get("id"), **answer}


def _opened(data: str | bytes) -> dict[str, Any]:
    try:
        message = orjson.loads(data)
    except orjson.JSONDecodeError as error:
        raise invalid(
            ("message",), f"It is not JSON, at character {error.pos}. Send null for a missing value"
        ) from None
    if not isinstance(message, dict):
        raise invalid(("message",), _SHAPE)
    if not isinstance(key := message.get("id"), int | float | str) or len(str(key)) > _LONGEST_ID:
        raise invalid(("id",), _SHAPE)
    return message


def _chunks(message: dict[str, Any]) -> dict[int, Chunk]:
    if message.keys() - {"id", "final"} != {"chunks"} or not isinstance(message.get("final", False), bool):
        raise invalid(("message",), _SHAPE)
    try:
        return parse_post(orjson.dumps(message["chunks"]), now_us())
    except orjson.JSONEncodeError:
        raise invalid(("chunks",), "It is nested too deeply") from None
    except RequestValidationError as error:
        raise RequestValidationError([{**one, "loc": ("chunks", *one["loc"][1:])} for one in error.errors()]) from None


async def _problem(websocket: WebSocket, error: Exception) -> dict[str, Any]:
    """The document that a post would have been answered with."""
    handlers = websocket.app.exception_handlers
    response = await next(handlers[kind] for kind in type(error).__mro__ if kind in handlers)(websocket, error)
    return dict(orjson.loads(response.body))
