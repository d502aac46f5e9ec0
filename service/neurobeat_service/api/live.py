"""The websocket. Each client reads the announcements for itself, so a slow one holds up nobody."""

import asyncio
import re
from contextlib import suppress
from typing import Annotated

import redis
from fastapi import APIRouter, Query, WebSocket, WebSocketDisconnect
from fastapi.concurrency import run_in_threadpool

from neurobeat_service.api.auth import SUBPROTOCOL, identify, websocket_token
from neurobeat_service.api.context import Context, Parts
from neurobeat_service.api.problems import problem
from neurobeat_streaming.core.stays.stay import BED_PATTERN
from neurobeat_streaming.transport.live import CURSOR, CursorLostError, follow

RELOAD = 4410
TRY_AGAIN_LATER = 1013

router = APIRouter()


@router.websocket("/live")
async def live(
    websocket: WebSocket, parts: Context, beds: Annotated[list[str] | None, Query()] = None, cursor: str | None = None
) -> None:
    wanted = {bed for joined in beds or [] for bed in joined.split(",") if bed}
    if refusal := _refusal(websocket, parts, wanted, cursor):
        await websocket.send_denial_response(problem(*refusal))
        return
    try:
        # Before accepting, so that nothing that follows the handshake is missed.
        cursor = cursor or await run_in_threadpool(parts.announcer.latest_cursor)
    except redis.RedisError:
        await websocket.send_denial_response(problem(503, "Redis is not available. Connect again."))
        return
    await websocket.accept(SUBPROTOCOL if SUBPROTOCOL in websocket.scope["subprotocols"] else None)
    sending = asyncio.create_task(_send(websocket, parts, wanted, cursor))
    try:
        # Only a reader notices that the client has gone.
        while (await websocket.receive())["type"] != "websocket.disconnect":
            pass
    finally:
        sending.cancel()


def _refusal(websocket: WebSocket, parts: Parts, beds: set[str], cursor: str | None) -> tuple[int, str] | None:
    if not identify(parts, websocket_token(websocket)):
        return 401, "Send a known token in the header `Authorization: Bearer TOKEN`."
    if not all(re.fullmatch(BED_PATTERN, bed) for bed in beds):
        return 422, "query.beds: Give bed ids joined by commas."
    if cursor and not CURSOR.fullmatch(cursor):
        return 422, "query.cursor: Give the cursor of a message, or that of GET /beds."
    return None


async def _send(websocket: WebSocket, parts: Parts, beds: set[str], start: str) -> None:
    # Starlette raises RuntimeError on a send that loses the race with a disconnect.
    with suppress(WebSocketDisconnect, RuntimeError):
        try:
            async for cursor, item in follow(parts.async_client, start):
                if not beds or item.bed in beds:
                    head = f'"type":"{item.type}","bed":"{item.bed}","stay":"{item.stay}","cursor":"{cursor}"'
                    await websocket.send_text(f'{{{head},"data":{item.json}}}')
        except CursorLostError:
            await websocket.close(RELOAD, "Messages after this cursor are no longer kept. Reload over REST.")
        except redis.RedisError:
            await websocket.close(TRY_AGAIN_LATER, "Redis is not available. Connect again with your last cursor.")
