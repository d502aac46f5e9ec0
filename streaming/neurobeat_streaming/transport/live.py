"""Announcements of what was stored, numbered without gaps so that a follower knows if it missed one."""

import re
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Any

import redis
import redis.asyncio

from neurobeat_streaming.core.saving import FORMAT_VERSION
from neurobeat_streaming.transport.connection import BLOCK_MS, entries, serial
from neurobeat_streaming.transport.keys import LIVE, LIVE_POSITIONS

KEPT = 200_000
CURSOR = re.compile(r"[0-9]{1,18}-[0-9]{1,18}")

# The first half of an id is when the stream began, so a cursor from before Redis was emptied is told apart.
_EPOCH = """
local epoch = redis.call('HGET', KEYS[2], 'epoch')
if not epoch then
  local now = redis.call('TIME')
  epoch = now[1] .. string.format('%03d', now[2] / 1000)
  redis.call('HSET', KEYS[2], 'epoch', epoch)
end
"""
_LATEST = _EPOCH + "return epoch .. '-' .. (redis.call('HGET', KEYS[2], 'count') or '0')"
_ANNOUNCE = (
    _EPOCH
    + """
local source, first, last, kept, version = unpack(ARGV, 1, 5)
if source ~= '' then
  if tonumber(redis.call('HGET', KEYS[2], source) or 0) >= tonumber(first) then return 0 end
  redis.call('HSET', KEYS[2], source, last)
end
for i = 6, #ARGV, 4 do
  local id = string.format('%s-%.0f', epoch, redis.call('HINCRBY', KEYS[2], 'count', 1))
  local kind, bed, stay, data = unpack(ARGV, i, i + 3)
  redis.call('XADD', KEYS[1], 'MAXLEN', '~', kept, id,
    'v', version, 'type', kind, 'bed', bed, 'stay', stay, 'data', data)
end
return 1
"""
)


class CursorLostError(Exception):
    """Announcements after the cursor are no longer kept, or it is not one of ours."""


@dataclass(frozen=True)
class Announcement:
    type: str
    bed: str
    stay: str
    json: str


class Announcer:
    def __init__(self, client: redis.Redis) -> None:
        self._announce = client.register_script(_ANNOUNCE)
        self._latest = client.register_script(_LATEST)

    def latest_cursor(self) -> str:
        cursor: Any = self._latest([LIVE, LIVE_POSITIONS])
        return str(cursor.decode())

    def announce(self, announcements: list[Announcement]) -> None:
        self.announce_once(announcements, "", 0, 0)

    def announce_once(self, announcements: list[Announcement], source: str, first: int, last: int) -> bool:
        """Announce what came of a source's entries `first` to `last`, unless some of them were announced before."""
        parts = [part for item in announcements for part in (item.type, item.bed, item.stay, item.json)]
        return bool(self._announce([LIVE, LIVE_POSITIONS], [source, first, last, KEPT, FORMAT_VERSION, *parts]))


async def follow(client: redis.asyncio.Redis, cursor: str) -> AsyncIterator[tuple[str, Announcement]]:
    """Each announcement after the cursor, with its own cursor, for ever."""
    epoch, count = cursor.partition("-")[0], serial(cursor)
    latest: Any = await client.eval(_LATEST, 2, LIVE, LIVE_POSITIONS)
    if not latest.startswith(f"{epoch}-".encode()) or not 0 <= serial(latest) - count <= await client.xlen(LIVE):
        raise CursorLostError
    while True:
        for entry_id, fields in entries(await client.xread({LIVE: f"{epoch}-{count}"}, 200, BLOCK_MS)):
            count += 1
            if entry_id.decode() != f"{epoch}-{count}":
                raise CursorLostError
            yield (
                entry_id.decode(),
                Announcement(*(fields[name].decode() for name in (b"type", b"bed", b"stay", b"data"))),
            )
