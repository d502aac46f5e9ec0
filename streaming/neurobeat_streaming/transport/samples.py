"""A monitor's saved state, and the raw waveforms of its last half minute.

Writing the whole state at every commit would cost more than the signal code does. So it is written now and then, and
between those times a commit adds its input to the stay's `recent` list: state and input together give the state again.

The monitor's side of a partition: read samples, then commit state, outputs and position as one.
"""

import secrets
from dataclasses import dataclass, field
from typing import Any

import redis

from neurobeat_streaming.core.codec import load, saved
from neurobeat_streaming.core.stays.stay import StayUpdate
from neurobeat_streaming.transport.client import BLOCK_MS, Entry, Partition, entries, script, send, serial
from neurobeat_streaming.transport.dead_letters import SET_ASIDE, DeadLetter

RECENT_S = 30
# How long the waveforms of a silent bed stay.
EXPIRY_S = 300

_READ = """
local states, unsaved, recent = unpack(KEYS)
local count = tonumber(redis.call('HGET', unsaved, ARGV[1]) or 0)
return {redis.call('HGET', states, ARGV[1]) or '', count > 0 and redis.call('LRANGE', recent, -count, -1) or {}}
"""


@saved(name="Checkpoint")
@dataclass(frozen=True)
class Checkpoint:
    """A monitor as last written, if ever, and the entries that it has taken since."""

    state: bytes
    entries: list[bytes]


def read_checkpoint(client: redis.Redis, partition: Partition, name: str) -> Checkpoint:
    return Checkpoint(
        *send(client, script(_READ, [*partition.keys("states", "unsaved"), partition.recent(name)], name))
    )


def unsaved_names(client: redis.Redis, partition: Partition) -> list[str]:
    names: Any = client.hkeys(partition.key("unsaved"))
    return [name.decode() for name in names]


def recent_updates(client: redis.Redis, partition: Partition, name: str, since_s: float) -> list[StayUpdate]:
    """Oldest first, and enough of them to cover so many seconds before the newest sample."""
    count = round(since_s) + 2
    while True:
        entries: Any = client.lrange(partition.recent(name), -count, -1)
        found: list[StayUpdate] = [delivery for entry in entries for delivery in load(entry) if delivery.chunks]
        ends_us = [max(chunk.reached_us for chunk in delivery.chunks) for delivery in found]
        if len(entries) < count or (ends_us and max(ends_us) - ends_us[0] >= since_s * 1e6):
            return found
        count *= 4


BATCH = 200

# Workers go on in a server that is out of memory, since only they can free some.
_COMMIT = f"""#!lua flags=allow-oom
{SET_ASIDE}
local counters, samples, states, unsaved, jobs, results, set_aside = unpack(KEYS, 1, 7)
local owner, first, position, stamp, change_bytes = unpack(ARGV, 1, 5)
if redis.call('HGET', counters, 'owner') ~= owner
    or (redis.call('HGET', counters, 'position') or '0') ~= first then
  return 0
end
if stamp ~= '' then
  -- A replica that took over may lack what was read, and have given its numbers to other entries.
  local last = redis.call('XRANGE', samples, '0-' .. position, '0-' .. position)[1]
  if not last or last[2][2] .. (last[2][4] or '') ~= stamp then return 0 end
end
local now, at = redis.call('TIME')[1], 6
local function take(count)
  at = at + count
  return unpack(ARGV, at - count, at - 1)
end
while at <= #ARGV do
  local step = take(1)
  if step == 'result' then
    redis.call('XADD', results, '*', 'at', now, 'data', (take(1)))
  elseif step == 'job' then
    redis.call('XADD', jobs, '0-*', 'at', now, 'data', (take(1)))
  elseif step == 'aside' then
    put_aside(set_aside, take(5))
  else
    local name, key = take(2)
    local recent = KEYS[tonumber(key)]
    if step == 'note' then
      redis.call('RPUSH', recent, (take(1)))
      if redis.call('HINCRBY', unsaved, name, 1) == 1 then redis.call('PERSIST', recent) end
    elseif step == 'save' then
      local state, kept = take(2)
      redis.call('HSET', states, name, state)
      redis.call('HDEL', unsaved, name)
      redis.call('LTRIM', recent, -kept, -1)
      redis.call('EXPIRE', recent, {EXPIRY_S})
    else
      redis.call('HDEL', states, name)
      redis.call('HDEL', unsaved, name)
      redis.call('DEL', recent)
    end
  end
end
if stamp ~= '' then
  redis.call('HSET', counters, 'position', position)
  redis.call('HINCRBY', counters, 'sample_bytes', change_bytes)
  redis.call('XTRIM', samples, 'MINID', string.format('0-%.0f', position + 1))
end
return 1
"""
_TAKE = "#!lua flags=allow-oom\nredis.call('HSET', KEYS[1], 'owner', ARGV[1])"
_KEYS = ("counters", "samples", "states", "unsaved", "jobs", "results", "set_aside")


class OwnershipLostError(Exception):
    """Another monitor has taken the partition, or Redis has gone back in time. Nothing was committed."""


@dataclass
class Commit:
    """What one commit does, in order."""

    arguments: list[bytes | str | int] = field(default_factory=list)
    names: dict[str, int] = field(default_factory=dict)

    def result(self, result: bytes) -> None:
        self.arguments += ["result", result]

    def job(self, job: bytes) -> None:
        self.arguments += ["job", job]

    def set_aside(self, failure: DeadLetter, entry: bytes) -> None:
        self.arguments += ["aside", *failure.arguments(entry)]

    def note(self, name: str, entry: bytes) -> None:
        """Add to a stay's recent input. Unless `save` follows, it is taken again when the monitor is restored."""
        self.arguments += ["note", name, self._key(name), entry]

    def save(self, name: str, state: bytes, recent_kept: int) -> None:
        self.arguments += ["save", name, self._key(name), state, max(recent_kept, 1)]

    def forget(self, name: str) -> None:
        self.arguments += ["forget", name, self._key(name)]

    def _key(self, name: str) -> int:
        return self.names.setdefault(name, len(_KEYS) + len(self.names) + 1)


def committed_position(client: redis.Redis, partition: Partition) -> int:
    position: Any = client.hget(partition.key("counters"), "position")
    return int(position or 0)


class OwnedSamples:
    """Making one takes the partition from whoever had it."""

    def __init__(self, client: redis.Redis, partition: Partition) -> None:
        self._client, self._partition = client, partition
        self._owner = secrets.token_hex(8)
        send(client, script(_TAKE, [partition.key("counters")], self._owner))
        self._position = committed_position(client, partition)

    def read(self) -> list[Entry]:
        # From the start, since a commit trims what it used. So a server that came back empty is read too.
        return entries(self._client.xread({self._partition.key("samples"): "0"}, BATCH, BLOCK_MS))

    def commit(self, batch: list[Entry], writes: Commit) -> None:
        keys = [*self._partition.keys(*_KEYS), *map(self._partition.recent, writes.names)]
        position = serial(batch[-1][0]) if batch else self._position
        size = sum(len(fields.get(b"data", b"")) for _, fields in batch)
        stamp = b"".join(list(batch[-1][1].values())[:2]) if batch else b""
        head = self._owner, self._position, position, stamp, -size
        if not send(self._client, script(_COMMIT, keys, *head, *writes.arguments)):
            raise OwnershipLostError
        self._position = position
