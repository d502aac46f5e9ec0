"""How much work is waiting, and for how long."""

from dataclasses import dataclass

import redis

from neurobeat_streaming.transport.connection import script, send, send_all, serial
from neurobeat_streaming.transport.keys import ALL_PARTITIONS, Partition

# In Lua, so that only the stamp of a large entry crosses the wire.
_LOOK = """
local now, found = tonumber(redis.call('TIME')[1]), {0}
for i, stream in ipairs(KEYS) do
  found[i + 1] = redis.call('XLEN', stream)
  local first = i < 4 and redis.call('XRANGE', stream, '-', '+', 'COUNT', 1)[1]
  if first then found[1] = math.max(found[1], now - first[2][2]) end
end
return found
"""
_NEWEST = "local last = redis.call('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1)[1] return last and last[1] or '0-0'"
_STREAMS = ("samples", "jobs", "results", "set_aside")
_FEW_JOBS, _FEW_RESULTS = 200, 200


@dataclass(frozen=True)
class Backlog:
    """Entries on each stream. Those set aside made a worker fail, and wait for a person."""

    longest_wait_s: int
    samples: int
    jobs: int
    results: int
    set_aside: int


def read_backlogs(client: redis.Redis) -> dict[Partition, Backlog]:
    replies = send_all(client, [script(_LOOK, partition.keys(*_STREAMS)) for partition in ALL_PARTITIONS])
    return {partition: Backlog(*reply) for partition, reply in zip(ALL_PARTITIONS, replies, strict=True)}


def read_backlog(client: redis.Redis) -> Backlog:
    """Over all partitions."""
    each = read_backlogs(client).values()
    lengths = [sum(getattr(backlog, stream) for backlog in each) for stream in _STREAMS]
    return Backlog(max(backlog.longest_wait_s for backlog in each), *lengths)


def samples_ahead(client: redis.Redis, partition: Partition) -> int:
    """The number of the newest entry that the monitor has yet to commit, or 0."""
    return serial(send(client, script(_NEWEST, [partition.key("samples")])))


def has_little_to_record(client: redis.Redis, partition: Partition) -> bool:
    jobs, results = send_all(client, [("XLEN", key) for key in partition.keys("jobs", "results")])
    return bool(jobs < _FEW_JOBS and results < _FEW_RESULTS)
