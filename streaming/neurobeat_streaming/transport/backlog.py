"""How much work is waiting, and for how long."""

from dataclasses import dataclass
from typing import Any

import redis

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


def longest_wait_s(client: redis.Redis, partition: Partition, *streams: str) -> int:
    waited_s: Any = client.eval(_OLDEST, len(streams), *partition.keys(*streams))
    return int(waited_s)
