"""The route that takes samples."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, Field
from starlette.requests import ClientDisconnect

from neurobeat_service.api.context import BedId, Context, Parts
from neurobeat_service.api.posts import MOST_CHUNKS, PostedChunk, parse_post
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import SECOND_US, Chunk
from neurobeat_streaming.core.stays.coverage import Tally
from neurobeat_streaming.transport.intake import BACKFILL_ROOM, LIVE_ROOM, BacklogFullError

BACKFILL_AGE_US = 15 * 60 * SECOND_US

router = APIRouter(tags=["samples"])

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
    """Add samples to a bed. All of a request is stored or none of it, and sending it again is harmless."""
    if parts.is_demo and not simulated:
        raise HTTPException(
            409, "This is the demo, which takes only simulated data. Use `neurobeat serve` for real data."
        )
    return await run_in_threadpool(_ingest, parts, bed, await _read_body(request), simulated, final)


async def _read_body(request: Request) -> bytes:
    try:
        # Windows tools put a byte-order mark before JSON.
        return (await request.body()).removeprefix(b"\xef\xbb\xbf")
    except ClientDisconnect:
        raise HTTPException(400, "The body was cut off.") from None


def _ingest(parts: Parts, bed: str, body: bytes, simulated: bool, final: bool) -> Receipt:
    chunks = parse_post(body, now_us())
    is_backfill = any(chunk.start_us < now_us() - BACKFILL_AGE_US for chunk in chunks.values())
    room = BACKFILL_ROOM if is_backfill else LIVE_ROOM
    try:
        tallies = parts.intake.update(
            bed, lambda ledger: ledger.enter([*chunks.values()], now_us(), simulated=simulated, final=final), room
        )
    except BacklogFullError:
        parts.metrics.refused_posts.inc()
        detail = "The workers are behind, and nothing of this request was stored. Send it again."
        raise HTTPException(429, detail, {"Retry-After": "1"}) from None
    receipt = _receipt(chunks, tallies)
    for outcome in ("accepted", "duplicate", "late"):
        parts.metrics.values.labels(outcome).inc(getattr(receipt, outcome))
    return receipt


def _receipt(chunks: dict[int, Chunk], tallies: list[Tally]) -> Receipt:
    return Receipt(
        accepted=sum(tally.accepted for tally in tallies),
        duplicate=sum(tally.duplicate for tally in tallies),
        late=sum(tally.late for tally in tallies),
        warnings=[
            f"body[{index}]: {tally.late} values of {chunk.channel} came late, and were not used."
            for (index, chunk), tally in zip(chunks.items(), tallies, strict=True)
            if tally.late
        ],
    )
