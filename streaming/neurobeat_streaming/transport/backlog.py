"""How much work is waiting, and for how long."""

from dataclasses import dataclass
from typing import Any

import redis

from neurobeat_streaming.transport.connection import serial
from neurobeat_streaming.transport.keys import ALL_PARTITIONS, Partition

# In Lua, so that only the stamp of a large entry crosses the wire.
_OLDEST = """
local now, waited = tonumber(redis.call('TIME')[1]), 0
for _, stream in ipairs(KEYS) do
  local first = redis.call('XRANGE', stream, '-', '+', 'COUNT', 1)[1]
  if first then waited = math.max(waited, now - first[2][2]) end
end
return waited
"""
_NEWEST = "local last = redis.call('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1)[1] return last and last[1] or '0-0'"
_FEW_JOBS, _FEW_RESULTS = 200, 20


@dataclass(frozen=True)
class Backlog:
    """Entries on each stream, over all partitions. Those set aside made a monitor fail, and wait for a person."""

    samples: int
    jobs: int
    results: int
    set_aside: int


def read_backlog(client: redis.Redis) -> Backlog:
    pipeline = client.pipeline(transaction=False)
    for partition in ALL_PARTITIONS:
        for key in partition.keys("samples", "jobs", "results", "set_aside"):
            pipeline.xlen(key)
    lengths = pipeline.execute()
    return Backlog(*(sum(lengths[stream::4]) for stream in range(4)))


def longest_wait_s(client: redis.Redis, partition: Partition) -> int:
    waited_s: Any = client.eval(_OLDEST, 3, *partition.keys("samples", "jobs", "results"))
    return int(waited_s)


def samples_ahead(client: redis.Redis, partition: Partition) -> int:
    """The number of the newest entry that the monitor has yet to commit, or 0."""
    newest: Any = client.eval(_NEWEST, 1, partition.key("samples"))
    return serial(newest)


def has_little_to_record(client: redis.Redis, partition: Partition) -> bool:
    jobs, results = (client.xlen(key) for key in partition.keys("jobs", "results"))
    return bool(jobs < _FEW_JOBS and results < _FEW_RESULTS)
