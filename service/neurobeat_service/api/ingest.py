"""The route that takes samples."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request
from pydantic import BaseModel, Field
from starlette.requests import ClientDisconnect

from neurobeat_service.api.context import BedId, Context
from neurobeat_service.api.parsing import parsed
from neurobeat_service.api.posts import MOST_CHUNKS, PostedChunk, parse_post
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import Chunk
from neurobeat_streaming.core.stays.coverage import Tally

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


def receipt(chunks: dict[int, Chunk], tallies: list[Tally]) -> Receipt:
    return Receipt(
        **vars(sum(tallies, Tally())),
        warnings=[
            f"body[{index}]: {tally.late} values of {chunk.channel} came late, and were not used."
            for (index, chunk), tally in zip(chunks.items(), tallies, strict=True)
            if tally.late
        ],
    )
