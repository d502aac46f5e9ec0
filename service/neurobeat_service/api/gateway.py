"""Ingest over a websocket. Messages are taken one by one, so each answer comes in its message's order."""

from contextlib import suppress
from typing import Any

import orjson
from fastapi import APIRouter, WebSocket, WebSocketDisconnect
from fastapi.exceptions import RequestValidationError
from starlette.status import WS_1000_NORMAL_CLOSURE, WS_1013_TRY_AGAIN_LATER

from neurobeat_service.api.context import BedId, Context
from neurobeat_service.api.ingest import receipt
from neurobeat_service.api.parsing import parsed
from neurobeat_service.api.posts import parse_post
from neurobeat_service.api.problems import invalid
from neurobeat_service.feeds.delivering import PASSING, Courier
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import Chunk
from neurobeat_streaming.core.stays.stay import StayConflictError

_LONGEST_ID = 200
_SHAPE = 'Send {"id": a number or a short text, "chunks": [...]}, and perhaps "final": true'

router = APIRouter(tags=["feeds"])


@router.websocket("/beds/{bed}/samples")
async def stream_samples(
    websocket: WebSocket, bed: BedId, parts: Context, final: bool = False, simulated: bool = False
) -> None:
    await websocket.accept()
    courier = Courier(parts.ingest, parts.client)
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
            with suppress(*PASSING, StayConflictError):
                await courier.take(bed, [], simulated=simulated, final=True)
    return None


async def _answer(
    websocket: WebSocket, courier: Courier, bed: str, data: str | bytes, simulated: bool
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
    except (RequestValidationError, StayConflictError, *PASSING) as error:
        answer = await _problem(websocket, error) | {"retry": isinstance(error, PASSING)}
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
