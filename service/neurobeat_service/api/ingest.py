"""The route that takes samples."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, Field
from starlette.requests import ClientDisconnect

from neurobeat_service.api.context import BedId, Context, Parts
from neurobeat_service.api.pacing import caught_up
from neurobeat_service.api.posts import MOST_CHUNKS, PostedChunk, parse_post
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import SECOND_US, Chunk, in_stretches
from neurobeat_streaming.core.stays.coverage import Tally
from neurobeat_streaming.transport.intake import BACKFILL_ROOM, LIVE_ROOM, BacklogFullError, Room

LONGEST_LIVE_US = 120 * SECOND_US
STRETCH_US = 1800 * SECOND_US
_PATIENCE_S = 3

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
    """Add samples to a bed. Nothing of a faulty request is stored, and sending one again is harmless."""
    if parts.is_demo and not simulated:
        raise HTTPException(
            409, "This is the demo, which takes only simulated data. Use `neurobeat serve` for real data."
        )
    flags = {"simulated": simulated, "final": final}
    chunks, tallies = await run_in_threadpool(_take_live, parts, bed, await _read_body(request), flags)
    if tallies is None:
        tallies = await _take_backfill(parts, bed, list(chunks.values()), flags)
    return _receipt(chunks, tallies)


async def _read_body(request: Request) -> bytes:
    try:
        # Windows tools put a byte-order mark before JSON.
        return (await request.body()).removeprefix(b"\xef\xbb\xbf")
    except ClientDisconnect:
        raise HTTPException(400, "The body was cut off.") from None


def _take_live(
    parts: Parts, bed: str, body: bytes, flags: dict[str, bool]
) -> tuple[dict[int, Chunk], list[Tally] | None]:
    """Parse the post and, unless it is a backfill, take it."""
    chunks = parse_post(body, now_us())
    listed = list(chunks.values())
    if (
        not listed
        or max(chunk.reached_us for chunk in listed) - min(chunk.start_us for chunk in listed) <= LONGEST_LIVE_US
    ):
        return chunks, _append(parts, bed, listed, LIVE_ROOM, flags)
    # A trial on a copy, so that a conflict is found before the first stretch is stored.
    parts.intake.ledger(bed).enter(listed, now_us(), **flags)
    return chunks, None


async def _take_backfill(parts: Parts, bed: str, chunks: list[Chunk], flags: dict[str, bool]) -> list[Tally]:
    """A stretch at a time, each once the workers are free, so that other beds' alerts pass in between."""
    tallies, stretches, is_paced = [Tally()] * len(chunks), in_stretches(chunks, STRETCH_US), True
    for stretch in stretches:
        # Workers that are down hold up no alert, so the rest may as well queue.
        is_paced = is_paced and await caught_up(parts.client, bed, _PATIENCE_S, recorder_too=True)
        own = flags | {"final": flags["final"] and stretch is stretches[-1]}
        taken = await run_in_threadpool(_append, parts, bed, list(stretch.values()), BACKFILL_ROOM, own)
        for index, tally in zip(stretch, taken, strict=True):
            tallies[index] += tally
    return tallies


def _append(parts: Parts, bed: str, chunks: list[Chunk], room: Room, flags: dict[str, bool]) -> list[Tally]:
    try:
        tallies = parts.intake.update(bed, lambda ledger: ledger.enter(chunks, now_us(), **flags), room)
    except BacklogFullError:
        parts.metrics.refused_posts.inc()
        raise HTTPException(429, "The workers are behind. Send the same request again.", {"Retry-After": "1"}) from None
    for outcome, count in vars(sum(tallies, Tally())).items():
        parts.metrics.values.labels(outcome).inc(count)
    return tallies


def _receipt(chunks: dict[int, Chunk], tallies: list[Tally]) -> Receipt:
    return Receipt(
        **vars(sum(tallies, Tally())),
        warnings=[
            f"body[{index}]: {tally.late} values of {chunk.channel} came late, and were not used."
            for (index, chunk), tally in zip(chunks.items(), tallies, strict=True)
            if tally.late
        ],
    )
