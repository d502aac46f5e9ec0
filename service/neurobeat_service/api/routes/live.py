"""The websocket that sends live events: new windows, trends and alerts."""

import asyncio
import re
from contextlib import suppress
from typing import Annotated

import redis
from fastapi import APIRouter, Query, WebSocket, WebSocketDisconnect
from fastapi.concurrency import run_in_threadpool
from starlette.status import WS_1013_TRY_AGAIN_LATER

from neurobeat_service.api.deps import AppState, Context
from neurobeat_service.api.errors import problem_response
from neurobeat_streaming.core.stays.stay import BED_PATTERN
from neurobeat_streaming.transport.live import CURSOR_PATTERN, CursorLostError
from neurobeat_streaming.transport.metrics import increment

# The close code that tells a client to reload its data over REST.
CLOSE_CURSOR_LOST = 4410

_SEND_TIMEOUT_S = 10
_CLOSE_TIMEOUT_S = 1

router = APIRouter()


@router.websocket("/live")
async def live(
    websocket: WebSocket, context: Context, beds: Annotated[list[str] | None, Query()] = None, cursor: str | None = None
) -> None:
    """Send the live events of some beds, or of all. They start after `cursor`, or else at the present moment."""
    wanted_beds = {bed for parameter in beds or [] for bed in parameter.split(",") if bed}
    if detail := _query_error(wanted_beds, cursor):
        await websocket.send_denial_response(problem_response(422, detail))
        return
    try:
        # The cursor is read before accepting, so that no event after the handshake is missed.
        cursor = cursor or await run_in_threadpool(context.live_stream.latest_cursor)
    except redis.RedisError:
        await websocket.send_denial_response(problem_response(503, "Redis is not available. Connect again."))
        return
    await websocket.accept()
    tasks = [
        asyncio.create_task(_send_events(websocket, context, wanted_beds, cursor)),
        asyncio.create_task(_wait_for_disconnect(websocket)),
    ]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()


def _query_error(beds: set[str], cursor: str | None) -> str | None:
    """Return what is wrong with the query, or None if it is valid."""
    if not all(re.fullmatch(BED_PATTERN, bed) for bed in beds):
        return "query.beds: Give bed ids joined by commas."
    if cursor and not CURSOR_PATTERN.fullmatch(cursor):
        return "query.cursor: Give the cursor of a message, or that of GET /beds."
    return None


async def _send_events(websocket: WebSocket, context: AppState, beds: set[str], cursor: str) -> None:
    """Send events until that fails, and then close the websocket with a code and a reason that say how to go on."""
    # Starlette raises RuntimeError on a send that loses the race with a disconnect.
    with suppress(WebSocketDisconnect, RuntimeError, TimeoutError):
        try:
            async for events in context.broadcaster.subscribe(cursor):
                async with asyncio.timeout(_SEND_TIMEOUT_S):
                    for event in events:
                        if not beds or event.bed in beds:
                            await websocket.send_text(event.text)
        except CursorLostError:
            code = CLOSE_CURSOR_LOST
            reason = "Messages after this cursor are no longer kept. Reload over REST."
        except redis.RedisError:
            code = WS_1013_TRY_AGAIN_LATER
            reason = "Redis is not available. Connect again with your last cursor."
        except TimeoutError:
            increment("refusals", "slow_client")
            code = WS_1013_TRY_AGAIN_LATER
            reason = "You read too slowly. Connect again with your last cursor."
        async with asyncio.timeout(_CLOSE_TIMEOUT_S):
            await websocket.close(code, reason)


async def _wait_for_disconnect(websocket: WebSocket) -> None:
    """Read and discard the client's messages, because only a read notices that the client has disconnected."""
    while (await websocket.receive())["type"] != "websocket.disconnect":
        pass
