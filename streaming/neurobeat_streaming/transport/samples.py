"""The monitor's side of a partition: read samples, then commit state, outputs and position as one."""

import secrets
from dataclasses import dataclass, field
from typing import Any

import redis

from neurobeat_streaming.transport.connection import BLOCK_MS, Entry, entries, serial
from neurobeat_streaming.transport.keys import Partition

_BATCH = 200

_COMMIT = """
local counters, samples, states, jobs, results, set_aside = unpack(KEYS)
local owner, first, position, bytes = unpack(ARGV, 1, 4)
if redis.call('HGET', counters, 'owner') ~= owner
    or (redis.call('HGET', counters, 'position') or '0') ~= first then
  return 0
end
local streams, now = {job = jobs, result = results, set_aside = set_aside}, redis.call('TIME')[1]
for i = 5, #ARGV, 2 do
  local place, data = ARGV[i], ARGV[i + 1]
  if streams[place] then
    redis.call('XADD', streams[place], '0-*', 'at', now, 'data', data)
  elseif data == '' then
    redis.call('HDEL', states, place)
  else
    redis.call('HSET', states, place, data)
  end
end
redis.call('HSET', counters, 'position', position)
redis.call('HINCRBY', counters, 'sample_bytes', '-' .. bytes)
redis.call('XTRIM', samples, 'MINID', string.format('0-%.0f', position + 1))
return 1
"""


class OwnershipLostError(Exception):
    """Another monitor has taken the partition, and nothing was committed."""


@dataclass
class Outputs:
    """What one bed's entries gave, encoded. An empty state is one to forget."""

    states: dict[str, bytes] = field(default_factory=dict)
    results: list[bytes] = field(default_factory=list)
    jobs: list[bytes] = field(default_factory=list)
    set_aside: list[bytes] = field(default_factory=list)

    def arguments(self) -> list[bytes | str]:
        streams = {"result": self.results, "job": self.jobs, "set_aside": self.set_aside}
        writes = [*self.states.items(), *((stream, item) for stream, items in streams.items() for item in items)]
        return [part for write in writes for part in write]


def committed_position(client: redis.Redis, partition: Partition) -> int:
    position: Any = client.hget(partition.key("counters"), "position")
    return int(position or 0)


def committed_state(client: redis.Redis, partition: Partition, name: str) -> bytes | None:
    state: Any = client.hget(partition.key("states"), name)
    return bytes(state) if state else None


class OwnedSamples:
    """Making one takes the partition from whoever had it."""

    def __init__(self, client: redis.Redis, partition: Partition) -> None:
        self._client, self._partition = client, partition
        self._commit = client.register_script(_COMMIT)
        self._owner = secrets.token_hex(8)
        client.hset(partition.key("counters"), "owner", self._owner)
        self._position = committed_position(client, partition)

    def read(self) -> list[Entry]:
        # From the start, since a commit trims what it used. So a server that came back empty is read too.
        return entries(self._client.xread({self._partition.key("samples"): "0"}, _BATCH, BLOCK_MS))

    def state(self, name: str) -> bytes | None:
        return committed_state(self._client, self._partition, name)

    def commit(self, batch: list[Entry], outputs: list[Outputs]) -> None:
        keys = self._partition.keys("counters", "samples", "states", "jobs", "results", "set_aside")
        position, size = serial(batch[-1][0]), sum(len(fields[b"data"]) for _, fields in batch)
        writes = [argument for output in outputs for argument in output.arguments()]
        if not self._commit(keys, [self._owner, self._position, position, size, *writes]):
            raise OwnershipLostError
        self._position = position
