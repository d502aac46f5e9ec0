"""The stream of live events, which tell subscribers what has been stored.

An event's id is also a subscriber's cursor, and has the form GENERATION-NUMBER. The numbers have no gaps, so a
subscriber knows if it has missed an event. The generation changes when Redis has been emptied. It also changes after a
failover, because the replica may lack the last events and use their numbers again.
"""

import re
from dataclasses import dataclass

import redis

from neurobeat_streaming.core.codec import FORMAT_VERSION
from neurobeat_streaming.transport.client import (
    BLOCK_MS,
    LIVE_POSITIONS_KEY,
    LIVE_STREAM_KEY,
    RedisCommand,
    eval_command,
    execute,
    sequence_number,
    stream_entries,
)

# The stream is trimmed to about this length.
MAX_EVENTS = 100_000
CURSOR_PATTERN = re.compile(r"[0-9]{1,18}-[0-9]{1,18}")

_MAX_BATCH_EVENTS = 500
_KEYS = (LIVE_STREAM_KEY, LIVE_POSITIONS_KEY)
_EVENT_FIELDS = (b"type", b"bed", b"stay", b"data")

# The start of both scripts. It sets `generation`, and `count`, which is the number of the last event. A generation is
# the time in ms at which it began, and is stored in the field `epoch`. A new `replid2` shows a failover.
_GENERATION_LUA = """#!lua flags=allow-oom
local stream, positions = unpack(KEYS)
local generation, known_primary = unpack(redis.call('HMGET', positions, 'epoch', 'former_primary'))
local info = redis.pcall('INFO', 'replication')
local former_primary = type(info) == 'string' and info:match('_replid2:0*(%x*)') or ''
if not generation or (former_primary ~= '' and former_primary ~= known_primary) then
  local now = redis.call('TIME')
  generation = string.format('%.0f', math.max(now[1] * 1000 + math.floor(now[2] / 1000), (generation or 0) + 1))
  redis.call('HSET', positions, 'epoch', generation, 'former_primary', former_primary)
end
local count = tonumber(redis.call('HGET', positions, 'count') or 0)
"""
_LATEST_LUA = _GENERATION_LUA + "return {string.format('%s-%.0f', generation, count), redis.call('XLEN', stream)}"
_PUBLISH_LUA = (
    _GENERATION_LUA
    + """
local source, first_id, last_id, max_events, version = unpack(ARGV, 1, 5)
if source ~= '' then
  local published_id = redis.call('HGET', positions, source)
  if published_id and published_id >= first_id then return published_id end
  redis.call('HSET', positions, source, last_id)
end
for i = 6, #ARGV, 4 do
  count = count + 1
  local event_type, bed, stay, data = unpack(ARGV, i, i + 3)
  redis.call('XADD', stream, 'MAXLEN', '~', max_events, string.format('%s-%.0f', generation, count),
    'v', version, 'type', event_type, 'bed', bed, 'stay', stay, 'data', data)
end
if #ARGV > 5 then redis.call('HSET', positions, 'count', string.format('%.0f', count)) end
return last_id
"""
)


class CursorLostError(Exception):
    """The events after a cursor are no longer kept, or the cursor does not belong to this stream."""


@dataclass(frozen=True)
class LiveEvent:
    """A message to subscribers about a new trend, a new window or a change of an alert."""

    type: str
    bed: str
    stay: str
    # The event's data, as JSON text.
    json: str


class LiveStream:
    """Publishes live events, and reads them from a cursor."""

    def __init__(self, client: redis.Redis) -> None:
        self._client = client

    def publish(self, events: list[LiveEvent]) -> None:
        """Publish events, without deduplication."""
        execute(self._client, publish_command(events))

    def latest_cursor(self) -> str:
        """Return the cursor from which a subscriber gets only future events."""
        cursor, _ = self._latest_cursor_and_length()
        return cursor

    def check(self, cursor: str) -> None:
        """Raise `CursorLostError` unless all the events after the cursor are still kept."""
        latest, length = self._latest_cursor_and_length()
        if cursor_generation(latest) != cursor_generation(cursor):
            raise CursorLostError
        if not 0 <= sequence_number(latest) - sequence_number(cursor) <= length:
            raise CursorLostError

    def read_after(self, cursor: str, *, wait: bool) -> list[tuple[str, LiveEvent]]:
        """Read the next events after a cursor, each with its own cursor. With `wait`, block for a short time.

        Raises `CursorLostError` if an event was missed.
        """
        reply = self._client.xread({LIVE_STREAM_KEY: cursor}, _MAX_BATCH_EVENTS, BLOCK_MS if wait else None)
        entries = stream_entries(reply)
        if not entries:
            self.check(cursor)
            return []
        first_id, _ = entries[0]
        if first_id.decode() != f"{cursor_generation(cursor)}-{sequence_number(cursor) + 1}":
            raise CursorLostError
        return [
            (entry_id.decode(), LiveEvent(*(fields[name].decode() for name in _EVENT_FIELDS)))
            for entry_id, fields in entries
        ]

    def _latest_cursor_and_length(self) -> tuple[str, int]:
        cursor, length = execute(self._client, eval_command(_LATEST_LUA, _KEYS))
        return cursor.decode(), length


def publish_command(events: list[LiveEvent], source: str = "", first_id: str = "", last_id: str = "") -> RedisCommand:
    """Build the command that publishes events. With a `source`, the command is idempotent.

    The events then come from that source's entries `first_id` to `last_id`, which are compared as text. If any of those
    entries has been published before, nothing is published. The reply is the id of the source's last published entry.
    """
    fields = [field for event in events for field in (event.type, event.bed, event.stay, event.json)]
    return eval_command(_PUBLISH_LUA, _KEYS, source, first_id, last_id, MAX_EVENTS, FORMAT_VERSION, *fields)


def cursor_generation(cursor: str) -> int:
    """Return the generation of the stream that a cursor belongs to."""
    return int(cursor.partition("-")[0])
