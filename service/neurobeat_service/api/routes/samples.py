"""Routes that ingest samples, by POST or over a websocket, and the parser that turns their JSON into chunks."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Annotated, Any

import numpy as np
import orjson
from fastapi import APIRouter, HTTPException, Query, Request, WebSocket, WebSocketDisconnect
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError
from starlette.requests import ClientDisconnect
from starlette.status import WS_1000_NORMAL_CLOSURE, WS_1013_TRY_AGAIN_LATER

from neurobeat_service.api.deps import BedId, Context
from neurobeat_service.api.errors import validation_error
from neurobeat_service.api.limits import MAX_SMALL_BODY_BYTES
from neurobeat_service.pipeline.ingest import TRANSIENT_ERRORS, RetryingIngest, future_time_message, is_in_future
from neurobeat_service.schemas import Timestamp
from neurobeat_service.times import now_us, to_us
from neurobeat_streaming.core.channels import ChannelError, channel_name, check_rate, unit_factor
from neurobeat_streaming.core.chunks import DAY_US, SECOND_US, BeatTimes, Chunk, Floats, Samples
from neurobeat_streaming.core.stays.ledger import IngestCounts
from neurobeat_streaming.core.stays.stay import StayConflictError

# The limits of one post or websocket message.
MAX_CHUNKS = 10_000
MAX_VALUES = 2_000_000
MAX_CHUNK_DAYS = 7
MAX_POST_DAYS = 100
MAX_ABS_VALUE = 1e12
# No heart beats this fast, so a shorter median interval means that the unit is wrong.
MIN_MEDIAN_RR_MS = 100

_MAX_CHUNK_S = MAX_CHUNK_DAYS * DAY_US // SECOND_US
# A valid body has a comma for each value, and a few more for each chunk's other fields.
_MAX_COMMAS = MAX_VALUES + 10 * MAX_CHUNKS
_MAX_MESSAGE_ID_LENGTH = 200
_MESSAGE_FORMAT_HINT = 'Send {"id": a number or a short text, "chunks": [...]}, and optionally "final": true'
_UTF8_BOM = b"\xef\xbb\xbf"

FiniteNumber = Annotated[float, Field(strict=True, allow_inf_nan=False)]
# The chunks that have any values, by their index in the body.
IndexedChunks = dict[int, Chunk]

# A value takes about 60 bytes while it is parsed, so large bodies are parsed one at a time.
_parse_executor = ThreadPoolExecutor(1, "parse")

router = APIRouter(tags=["feeds"])


class PostedChunk(BaseModel):
    """A chunk: consecutive values of one channel."""

    model_config = ConfigDict(extra="forbid")

    channel: str = Field(
        max_length=64,
        description="The channel's name: `ecg` or the name of an ECG lead, `icp`, `abp`, any other numeric channel, "
        "or `rr` or `beats` in place of an ECG.",
        examples=["ecg"],
    )
    start: Timestamp = Field(
        description="When the first value was measured, in ISO 8601 with a zone.", examples=["2026-01-05T08:00:00Z"]
    )
    rate: FiniteNumber | None = Field(
        None,
        description="The sampling rate, in Hz. It must be null or omitted for `rr` and `beats`, and only for those.",
        examples=[250],
    )
    unit: str | None = Field(
        None,
        max_length=32,
        description="The unit of the values. Null means mV for an ECG, mmHg for a pressure, ms for `rr` and s for "
        "`beats`.",
    )
    values: list[FiniteNumber | None] = Field(
        fail_fast=True,
        description="The values, in the unit that `unit` gives. Null is a missing sample. For `rr`, they are the "
        "intervals that follow a beat at `start`. For `beats`, they are the times of the beats, counted from `start`.",
        examples=[[0.1, None]],
    )


class Receipt(BaseModel):
    """What happened to the values that were sent. For the channels `rr` and `beats`, the numbers count beats."""

    accepted: int = Field(description="The number of new values. They are now on disk.")
    duplicate: int = Field(
        description="The number of values for times that their channel already had. The earlier values are kept."
    )
    late: int = Field(
        description="The number of values that were not used, because their channel or the bed had moved past them."
    )
    warnings: list[str] = Field(description="Messages about data that was not used, such as the chunks that were late.")


_POST_ADAPTER: TypeAdapter[list[PostedChunk]] = TypeAdapter(
    Annotated[list[PostedChunk], Field(max_length=MAX_CHUNKS, fail_fast=True)]
)
# The route reads its own body to parse it faster, so FastAPI cannot describe it.
_POST_SCHEMA = {"type": "array", "maxItems": MAX_CHUNKS, "items": PostedChunk.model_json_schema()}
_REQUEST_BODY = {"required": True, "content": {"application/json": {"schema": _POST_SCHEMA}}}


@router.post("/beds/{bed}/samples", openapi_extra={"requestBody": _REQUEST_BODY})
async def post_samples(
    bed: BedId,
    request: Request,
    context: Context,
    final: Annotated[
        bool,
        Query(description="Whether the recording ends here, so that its last beats and means are computed at once."),
    ] = False,
    simulated: Annotated[bool, Query(description="Whether the data is simulated, and not from a patient.")] = False,
) -> Receipt:
    """Add samples to a bed. If the request has an error, none of it is stored. It is safe to send a request again."""
    body = await _read_body(request)
    chunks = await _run_parser(body, lambda: parse_post(body, now_us()))
    counts = await context.ingest.take(bed, list(chunks.values()), simulated=simulated, final=final)
    return _make_receipt(chunks, counts)


@router.websocket("/beds/{bed}/samples")
async def stream_samples(
    websocket: WebSocket, bed: BedId, context: Context, final: bool = False, simulated: bool = False
) -> None:
    """Add samples to a bed over a websocket. Messages are handled one at a time, so the replies come in their order.

    With `final`, a normal close of the websocket ends the recording.
    """
    await websocket.accept()
    ingest = RetryingIngest(context.ingest, context.redis_client)
    # Starlette raises RuntimeError on a send that loses the race with a disconnect.
    with suppress(WebSocketDisconnect, RuntimeError):
        while (event := await websocket.receive())["type"] == "websocket.receive":
            data = event.get("text") or event.get("bytes") or b""
            reply = await _handle_message(websocket, ingest, bed, data, simulated)
            await websocket.send_text(orjson.dumps(reply).decode())
            if reply.get("retry"):
                # If the following messages were accepted, this one would be late when it is sent again.
                await websocket.close(WS_1013_TRY_AGAIN_LATER, "Connect again, and send all that has no receipt.")
                return
        if final and event.get("code") == WS_1000_NORMAL_CLOSURE:
            with suppress(*TRANSIENT_ERRORS, StayConflictError):
                await ingest.take(bed, [], simulated=simulated, final=True)


def parse_post(body: bytes, now_us: int) -> IndexedChunks:
    """Validate the body of a post, and convert it to chunks in the channels' own units.

    Empty chunks are left out. A faulty body raises RequestValidationError.
    """
    try:
        posted_chunks = _POST_ADAPTER.validate_json(body)
    except ValidationError as error:
        errors = error.errors(include_url=False, include_input=False)
        raise RequestValidationError([{**item, "loc": ("body", *item["loc"])} for item in errors]) from None
    if sum(len(posted.values) for posted in posted_chunks) > MAX_VALUES:
        raise _too_many_values_error()
    chunks = {}
    for index, posted in enumerate(posted_chunks):
        try:
            chunk = _convert_chunk(posted, now_us)
        except _FieldError as error:
            raise validation_error(("body", index, error.field), error.message) from None
        if chunk is not None:
            chunks[index] = chunk
    _check_total_span(chunks)
    _check_channel_labels(posted_chunks, chunks)
    return chunks


class _FieldError(ValueError):
    """An error in one field of a posted chunk."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(field, message)
        self.field = field
        self.message = message


def _convert_chunk(posted: PostedChunk, now_us: int) -> Chunk | None:
    """Validate and convert one chunk. Return None if it is valid but empty."""
    try:
        channel = channel_name(posted.channel)
    except ChannelError as error:
        raise _FieldError("channel", str(error)) from None
    values = _convert_values(channel, posted)
    is_beats = channel in ("rr", "beats")
    chunk = _to_beat_times(channel, posted, values) if is_beats else _to_samples(channel, posted, values)
    if not len(values):
        return None
    if is_in_future(chunk, now_us):
        raise _FieldError("start", f"The last value {future_time_message(now_us)}")
    return chunk


def _convert_values(channel: str, posted: PostedChunk) -> Floats:
    """Return the values in the channel's own unit, with NaN for null."""
    values = np.array(posted.values, dtype=np.float64)
    if (np.abs(values) > MAX_ABS_VALUE).any():
        raise _FieldError("values", f"A value must lie within ±{MAX_ABS_VALUE:g}. Send null for a missing one")
    try:
        return values * unit_factor(channel, posted.unit)
    except ChannelError as error:
        raise _FieldError("unit", str(error)) from None


def _to_samples(channel: str, posted: PostedChunk, values: Floats) -> Samples:
    if posted.rate is None:
        raise _FieldError("rate", f"{channel} needs its sampling rate, in Hz")
    try:
        check_rate(channel, posted.rate)
    except ChannelError as error:
        raise _FieldError("rate", str(error)) from None
    _check_chunk_span(len(values) / posted.rate)
    return Samples(channel, to_us(posted.start), posted.rate, values)


def _to_beat_times(channel: str, posted: PostedChunk, values: Floats) -> BeatTimes:
    """Convert RR intervals in ms (the channel `rr`) or offsets in seconds (`beats`) to the times of beats."""
    if posted.rate is not None:
        raise _FieldError("rate", f"{channel} is not evenly sampled. Leave the rate out")
    if np.isnan(values).any():
        raise _FieldError("values", f"{channel} cannot hold null. After a gap, start a new chunk")
    offsets_s = np.concatenate([[0], np.cumsum(values) / 1000]) if channel == "rr" else values
    _check_chunk_span(np.abs(offsets_s).max(initial=0))
    offsets_us = np.rint(offsets_s * SECOND_US).astype(np.int64)
    rr_ms = np.diff(offsets_us) / 1000
    if (rr_ms <= 0).any() or (offsets_us < 0).any():
        raise _FieldError("values", "Each beat must come after the one before it, and none before `start`")
    if len(rr_ms) > 2 and np.median(rr_ms) < MIN_MEDIAN_RR_MS:
        raise _FieldError("unit", f"These beats are {np.median(rr_ms):g} ms apart. If they are in seconds, set it to s")
    return BeatTimes(to_us(posted.start) + offsets_us)


def _check_chunk_span(span_s: float) -> None:
    if span_s > _MAX_CHUNK_S:
        raise _FieldError("values", f"A chunk spans at most {MAX_CHUNK_DAYS} days. Split it")


def _check_total_span(chunks: IndexedChunks) -> None:
    total_us = sum(chunk.end_us - chunk.start_us for chunk in chunks.values())
    if total_us > MAX_POST_DAYS * DAY_US:
        message = f"A post's chunks span at most {MAX_POST_DAYS} days together. Split it"
        raise validation_error(("body", "values"), message)


def _check_channel_labels(posted_chunks: list[PostedChunk], chunks: IndexedChunks) -> None:
    """Refuse a post in which two different labels, such as ART and MAP, mean the same channel."""
    first_labels: dict[str, str] = {}
    for index, chunk in chunks.items():
        label = posted_chunks[index].channel
        first_label = first_labels.setdefault(chunk.channel, label)
        if first_label.casefold() != label.casefold():
            message = f"{first_label} and {label} both mean {chunk.channel}. Rename one"
            raise validation_error(("body", index, "channel"), message)


def _too_many_values_error() -> RequestValidationError:
    return validation_error(("body", "values"), f"A post holds at most {MAX_VALUES:,} values. Split it")


async def _read_body(request: Request) -> bytes:
    try:
        # Windows tools put a byte order mark before JSON.
        return (await request.body()).removeprefix(_UTF8_BOM)
    except ClientDisconnect:
        raise HTTPException(400, "The body was cut off.") from None


async def _run_parser(body: str | bytes, parse: Callable[[], IndexedChunks]) -> IndexedChunks:
    """Call `parse`, in the parser's thread if the body is large. A body with far too many values is not parsed."""
    # Parsing a small body takes less time than passing it to a thread.
    if len(body) <= MAX_SMALL_BODY_BYTES:
        return parse()
    comma_count = body.count(",") if isinstance(body, str) else body.count(b",")
    if comma_count > _MAX_COMMAS:
        raise _too_many_values_error()
    return await asyncio.get_running_loop().run_in_executor(_parse_executor, _parse_without_traceback, parse)


def _parse_without_traceback(parse: Callable[[], IndexedChunks]) -> IndexedChunks:
    """Call `parse`, and replace its validation error with a new one.

    The original error's traceback would keep all the parsed values in memory until the next garbage collection.
    """
    try:
        return parse()
    except RequestValidationError as error:
        errors = error.errors()
    raise RequestValidationError(errors)


def _make_receipt(chunks: IndexedChunks, counts_by_chunk: list[IngestCounts]) -> Receipt:
    total = sum(counts_by_chunk, IngestCounts())
    warnings = [
        f"body[{index}]: {counts.late} values of {chunk.channel} came late, and were not used."
        for (index, chunk), counts in zip(chunks.items(), counts_by_chunk, strict=True)
        if counts.late
    ]
    return Receipt(**vars(total), warnings=warnings)


async def _handle_message(
    websocket: WebSocket, ingest: RetryingIngest, bed: str, data: str | bytes, simulated: bool
) -> dict[str, Any]:
    """Ingest one websocket message, and return the reply: its id with a receipt or a problem document."""
    message_id: object = None
    is_final = False

    def parse() -> IndexedChunks:
        # The id is kept first, so that the reply has it even if the chunks are faulty.
        nonlocal message_id, is_final
        message = _decode_message(data)
        message_id = message["id"]
        is_final = message.get("final") is True
        return _parse_message_chunks(message)

    try:
        chunks = await _run_parser(data, parse)
        counts = await ingest.take(bed, list(chunks.values()), simulated=simulated, final=is_final)
        reply = _make_receipt(chunks, counts).model_dump()
    except (RequestValidationError, StayConflictError, *TRANSIENT_ERRORS) as error:
        reply = await _problem_document(websocket, error)
        reply["retry"] = isinstance(error, TRANSIENT_ERRORS)
    return {"id": message_id, **reply}


def _decode_message(data: str | bytes) -> dict[str, Any]:
    """Decode a websocket message, and check that it is a JSON object with a valid id."""
    try:
        message = orjson.loads(data)
    except orjson.JSONDecodeError as error:
        detail = f"It is not JSON, at character {error.pos}. Send null for a missing value"
        raise validation_error(("message",), detail) from None
    if not isinstance(message, dict):
        raise validation_error(("message",), _MESSAGE_FORMAT_HINT)
    message_id = message.get("id")
    if not isinstance(message_id, int | float | str) or len(str(message_id)) > _MAX_MESSAGE_ID_LENGTH:
        raise validation_error(("id",), _MESSAGE_FORMAT_HINT)
    return message


def _parse_message_chunks(message: dict[str, Any]) -> IndexedChunks:
    """Check a websocket message's other fields, and parse its `chunks` as the body of a post."""
    if message.keys() - {"id", "final"} != {"chunks"} or not isinstance(message.get("final", False), bool):
        raise validation_error(("message",), _MESSAGE_FORMAT_HINT)
    try:
        return parse_post(orjson.dumps(message["chunks"]), now_us())
    except orjson.JSONEncodeError:
        raise validation_error(("chunks",), "It is nested too deeply") from None
    except RequestValidationError as error:
        errors = [{**item, "loc": ("chunks", *item["loc"][1:])} for item in error.errors()]
        raise RequestValidationError(errors) from None


async def _problem_document(websocket: WebSocket, error: Exception) -> dict[str, Any]:
    """Return the problem document that a post would get for this error."""
    handlers = websocket.app.exception_handlers
    handler = next(handlers[error_type] for error_type in type(error).__mro__ if error_type in handlers)
    response = await handler(websocket, error)
    return dict(orjson.loads(response.body))
