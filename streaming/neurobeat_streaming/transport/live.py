"""Announcements of what was stored, numbered without gaps so that a follower knows if it missed one."""

import re
from dataclasses import dataclass
from typing import Any

import redis

from neurobeat_streaming.core.codec import FORMAT_VERSION
from neurobeat_streaming.transport.client import BLOCK_MS, LIVE, LIVE_POSITIONS, Command, entries, script, send, serial

KEPT = 100_000
CURSOR = re.compile(r"[0-9]{1,18}-[0-9]{1,18}")
_BATCH = 500

# The first half of an id is when the stream began, so a cursor from before Redis was emptied is told apart.
# So is one from before a failover, since the replica may lack the last announcements and give their numbers again.
_EPOCH = """#!lua flags=allow-oom
local epoch, known = unpack(redis.call('HMGET', KEYS[2], 'epoch', 'former_primary'))
local info = redis.pcall('INFO', 'replication')
local former = type(info) == 'string' and info:match('_replid2:0*(%x*)') or ''
if not epoch or (former ~= '' and former ~= known) then
  local now = redis.call('TIME')
  epoch = string.format('%.0f', math.max(now[1] * 1000 + math.floor(now[2] / 1000), (epoch or 0) + 1))
  redis.call('HSET', KEYS[2], 'epoch', epoch, 'former_primary', former)
end
local count = tonumber(redis.call('HGET', KEYS[2], 'count') or 0)
"""
_LATEST = _EPOCH + "return {string.format('%s-%.0f', epoch, count), redis.call('XLEN', KEYS[1])}"
_ANNOUNCE = (
    _EPOCH
    + """
local source, first, last, kept, version = unpack(ARGV, 1, 5)
if source ~= '' then
  local position = redis.call('HGET', KEYS[2], source)
  if position and position >= first then return position end
  redis.call('HSET', KEYS[2], source, last)
end
for i = 6, #ARGV, 4 do
  count = count + 1
  local kind, bed, stay, data = unpack(ARGV, i, i + 3)
  redis.call('XADD', KEYS[1], 'MAXLEN', '~', kept, string.format('%s-%.0f', epoch, count),
    'v', version, 'type', kind, 'bed', bed, 'stay', stay, 'data', data)
end
if #ARGV > 5 then redis.call('HSET', KEYS[2], 'count', string.format('%.0f', count)) end
return last
"""
)


class CursorLostError(Exception):
    """Announcements after the cursor are no longer kept, or it is not one of ours."""


@dataclass(frozen=True)
class LiveEvent:
    type: str
    bed: str
    stay: str
    json: str


def announcing(announcements: list[LiveEvent], source: str = "", first: str = "", last: str = "") -> Command:
    """Announces what came of a source's entries `first` to `last`, unless some of them were announced before.

    Those two compare as text. The reply is the last entry that now has been announced.
    """
    parts = [part for item in announcements for part in (item.type, item.bed, item.stay, item.json)]
    return script(_ANNOUNCE, [LIVE, LIVE_POSITIONS], source, first, last, KEPT, FORMAT_VERSION, *parts)


class LiveStream:
    def __init__(self, client: redis.Redis) -> None:
        self._client = client

    def announce(self, announcements: list[LiveEvent]) -> None:
        send(self._client, announcing(announcements))

    def latest_cursor(self) -> str:
        return self._latest()[0]

    def check(self, cursor: str) -> None:
        """Raise CursorLostError unless all that followed the cursor is still kept."""
        latest, kept = self._latest()
        if epoch_of(latest) != epoch_of(cursor) or not 0 <= serial(latest) - serial(cursor) <= kept:
            raise CursorLostError

    def after(self, cursor: str, *, wait: bool) -> list[tuple[str, LiveEvent]]:
        """The next announcements, each with its own cursor."""
        reply: Any = self._client.xread({LIVE: cursor}, _BATCH, BLOCK_MS if wait else None)
        if not (found := entries(reply)):
            self.check(cursor)
        elif found[0][0].decode() != f"{epoch_of(cursor)}-{serial(cursor) + 1}":
            raise CursorLostError
        return [
            (entry_id.decode(), LiveEvent(*(fields[name].decode() for name in (b"type", b"bed", b"stay", b"data"))))
            for entry_id, fields in found
        ]

    def _latest(self) -> tuple[str, int]:
        cursor, kept = send(self._client, script(_LATEST, [LIVE, LIVE_POSITIONS]))
        return cursor.decode(), kept


def epoch_of(cursor: str) -> int:
    return int(cursor.partition("-")[0])
