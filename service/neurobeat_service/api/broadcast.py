"""Fan-out of live events: one reader of the Redis stream serves all the websockets of this process."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import Self

from fastapi.concurrency import run_in_threadpool

from neurobeat_streaming.transport.client import sequence_number
from neurobeat_streaming.transport.live import CursorLostError, LiveEvent, LiveStream, cursor_generation

_MAX_BUFFERED_EVENTS = 5000
_MAX_BATCH_EVENTS = 500


@dataclass(frozen=True)
class EncodedEvent:
    """A live event, encoded once as the text of a websocket message."""

    cursor: str
    bed: str
    text: str

    @classmethod
    def encode(cls, cursor: str, event: LiveEvent) -> Self:
        """Build the message around the event's data, which is already JSON."""
        envelope = f'"type":"{event.type}","bed":"{event.bed}","stay":"{event.stay}","cursor":"{cursor}"'
        return cls(cursor, event.bed, f'{{{envelope},"data":{event.json}}}')


class Broadcaster:
    """A buffer of the newest live events, which all subscribers share.

    Each subscriber keeps its own cursor, so a slow one delays nobody. One that falls behind the buffer reads from
    Redis itself.
    """

    def __init__(self, live_stream: LiveStream) -> None:
        self._live_stream = live_stream
        self._executor = ThreadPoolExecutor(1, "broadcast")
        self._buffer: deque[EncodedEvent] = deque(maxlen=_MAX_BUFFERED_EVENTS)
        # The cursor at the end of the buffer. It is empty until the first read.
        self._cursor = ""
        self._read_task: asyncio.Task[None] | None = None

    async def subscribe(self, cursor: str) -> AsyncIterator[list[EncodedEvent]]:
        """Yield the events after a cursor, in batches. This ends only with CursorLostError or a RedisError."""
        # Cursors are compared as text, so leading zeros must go.
        cursor = f"{cursor_generation(cursor)}-{sequence_number(cursor)}"
        await run_in_threadpool(self._live_stream.check, cursor)
        while True:
            if events := await self._events_after(cursor):
                yield events
                cursor = events[-1].cursor

    async def _events_after(self, cursor: str) -> list[EncodedEvent]:
        """Return the next batch, from the buffer if possible. After a wait for new events, the batch may be empty."""
        if not self._cursor or cursor_generation(cursor) > cursor_generation(self._cursor):
            await self._wait_for_read()
        elif cursor == self._cursor:
            await self._wait_for_read()
            return []
        lag = sequence_number(self._cursor) - sequence_number(cursor)
        if cursor_generation(cursor) == cursor_generation(self._cursor) and 0 <= lag <= len(self._buffer):
            newest_first = list(islice(reversed(self._buffer), lag))
            return newest_first[::-1][:_MAX_BATCH_EVENTS]
        entries = await run_in_threadpool(self._live_stream.read_after, cursor, wait=False)
        if not entries and sequence_number(self._cursor) <= sequence_number(cursor):
            await self._wait_for_read()
        return [EncodedEvent.encode(*entry) for entry in entries]

    async def _wait_for_read(self) -> None:
        """Wait for the read of Redis that is in progress, or start one."""
        if self._read_task is None or self._read_task.done():
            self._read_task = asyncio.create_task(self._fill_buffer())
            # Retrieve the exception, because all subscribers may have left by the time that the read fails.
            self._read_task.add_done_callback(lambda task: task.cancelled() or task.exception())
        await asyncio.shield(self._read_task)

    async def _fill_buffer(self) -> None:
        result = await asyncio.get_running_loop().run_in_executor(self._executor, self._read_stream)
        if isinstance(result, str):
            self._buffer.clear()
            self._cursor = result
        elif result:
            self._buffer += result
            self._cursor = result[-1].cursor

    def _read_stream(self) -> list[EncodedEvent] | str:
        """Wait for the next events. If the buffer has no valid cursor, return the cursor to restart from."""
        try:
            if self._cursor:
                return [EncodedEvent.encode(*entry) for entry in self._live_stream.read_after(self._cursor, wait=True)]
        except CursorLostError:
            pass
        return self._live_stream.latest_cursor()
