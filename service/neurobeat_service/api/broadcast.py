"""Reads the announcements once for all the websockets of this process."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice

from fastapi.concurrency import run_in_threadpool

from neurobeat_streaming.transport.client import serial
from neurobeat_streaming.transport.live import CursorLostError, LiveEvent, LiveStream, epoch_of

_HELD = 5000
_MOST_AT_ONCE = 500


@dataclass(frozen=True)
class Message:
    cursor: str
    bed: str
    text: str

    @classmethod
    def of(cls, cursor: str, item: LiveEvent) -> "Message":
        head = f'"type":"{item.type}","bed":"{item.bed}","stay":"{item.stay}","cursor":"{cursor}"'
        return cls(cursor, item.bed, f'{{{head},"data":{item.json}}}')


class Broadcaster:
    """Each follower keeps its own place, so a slow one holds up nobody. One that is far behind reads Redis itself."""

    def __init__(self, announcer: LiveStream) -> None:
        self._announcer, self._thread = announcer, ThreadPoolExecutor(1, "relay")
        self._held: deque[Message] = deque(maxlen=_HELD)
        self._cursor = ""
        self._reading: asyncio.Task[None] | None = None

    async def follow(self, cursor: str) -> AsyncIterator[list[Message]]:
        """For ever, or until it raises CursorLostError or a RedisError."""
        cursor = f"{epoch_of(cursor)}-{serial(cursor)}"
        await run_in_threadpool(self._announcer.check, cursor)
        while True:
            if messages := await self._after(cursor):
                yield messages
                cursor = messages[-1].cursor

    async def _after(self, cursor: str) -> list[Message]:
        if not self._cursor or epoch_of(cursor) > epoch_of(self._cursor):
            await self._read()
        elif cursor == self._cursor:
            await self._read()
            return []
        behind = serial(self._cursor) - serial(cursor)
        if epoch_of(cursor) == epoch_of(self._cursor) and 0 <= behind <= len(self._held):
            return list(islice(reversed(self._held), behind))[::-1][:_MOST_AT_ONCE]
        found = await run_in_threadpool(self._announcer.after, cursor, wait=False)
        if not found and serial(self._cursor) <= serial(cursor):
            await self._read()
        return [Message.of(*item) for item in found]

    async def _read(self) -> None:
        """Wait for the read that is under way, or begin one."""
        if self._reading is None or self._reading.done():
            self._reading = asyncio.create_task(self._read_next())
            # Its followers may all have left by the time that it fails.
            self._reading.add_done_callback(lambda task: task.cancelled() or task.exception())
        await asyncio.shield(self._reading)

    async def _read_next(self) -> None:
        found = await asyncio.get_running_loop().run_in_executor(self._thread, self._fetch)
        if isinstance(found, str):
            self._held.clear()
            self._cursor = found
        elif found:
            self._held += found
            self._cursor = found[-1].cursor

    def _fetch(self) -> list[Message] | str:
        """The next messages, or else the cursor to start again from."""
        try:
            if self._cursor:
                return [Message.of(*item) for item in self._announcer.after(self._cursor, wait=True)]
        except CursorLostError:
            pass
        return self._announcer.latest_cursor()
