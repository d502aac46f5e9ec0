"""The websocket that tells of windows, trends and alerts."""

import asyncio
import re
from contextlib import suppress
from typing import Annotated

import redis
from fastapi import APIRouter, Query, WebSocket, WebSocketDisconnect
from fastapi.concurrency import run_in_threadpool

from neurobeat_service.api.deps import AppState, Context
from neurobeat_service.api.errors import problem
from neurobeat_streaming.core.stays.stay import BED_PATTERN
from neurobeat_streaming.transport.health import increment
from neurobeat_streaming.transport.live import CURSOR, CursorLostError

RELOAD = 4410
TRY_AGAIN_LATER = 1013
LONGEST_STALL_S = 10

router = APIRouter()


@router.websocket("/live")
async def live(
    websocket: WebSocket, parts: Context, beds: Annotated[list[str] | None, Query()] = None, cursor: str | None = None
) -> None:
    wanted = {bed for joined in beds or [] for bed in joined.split(",") if bed}
    if refusal := _refusal(wanted, cursor):
        await websocket.send_denial_response(problem(*refusal))
        return
    try:
        # Before accepting, so that nothing that follows the handshake is missed.
        cursor = cursor or await run_in_threadpool(parts.announcer.latest_cursor)
    except redis.RedisError:
        await websocket.send_denial_response(problem(503, "Redis is not available. Connect again."))
        return
    await websocket.accept()
    tasks = [asyncio.create_task(work) for work in (_send(websocket, parts, wanted, cursor), _listen(websocket))]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()


async def _listen(websocket: WebSocket) -> None:
    """Only a reader notices that the client has gone."""
    while (await websocket.receive())["type"] != "websocket.disconnect":
        pass


def _refusal(beds: set[str], cursor: str | None) -> tuple[int, str] | None:
    if not all(re.fullmatch(BED_PATTERN, bed) for bed in beds):
        return 422, "query.beds: Give bed ids joined by commas."
    if cursor and not CURSOR.fullmatch(cursor):
        return 422, "query.cursor: Give the cursor of a message, or that of GET /beds."
    return None


async def _send(websocket: WebSocket, parts: AppState, beds: set[str], start: str) -> None:
    # Starlette raises RuntimeError on a send that loses the race with a disconnect.
    with suppress(WebSocketDisconnect, RuntimeError, TimeoutError):
        try:
            async for messages in parts.relay.follow(start):
                async with asyncio.timeout(LONGEST_STALL_S):
                    for message in messages:
                        if not beds or message.bed in beds:
                            await websocket.send_text(message.text)
        except CursorLostError:
            ending = RELOAD, "Messages after this cursor are no longer kept. Reload over REST."
        except redis.RedisError:
            ending = TRY_AGAIN_LATER, "Redis is not available. Connect again with your last cursor."
        except TimeoutError:
            increment("refusals", "slow_client")
            ending = TRY_AGAIN_LATER, "You read too slowly. Connect again with your last cursor."
        async with asyncio.timeout(1):
            await websocket.close(*ending)
