"""How much work is waiting, and for how long.

Which workers are alive, by the Redis server's clock.

Counts and timings, added up in Redis, so that any API process can report on all the processes.
"""

import bisect
import threading
from collections import Counter
from dataclasses import dataclass
from typing import Any

import redis

from neurobeat_streaming.transport.client import (
    ALL_PARTITIONS,
    TALLIES,
    Partition,
    members_key,
    script,
    send,
    send_all,
    serial,
)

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


ROLES = ("monitor", "fitter", "recorder")
SILENCE_S = 6

_ALIVE = """#!lua flags=allow-oom
local now = redis.call('TIME')
now = now[1] + now[2] / 1e6
if ARGV[2] then
  redis.call('ZADD', KEYS[1], now, ARGV[2])
  redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - ARGV[1])
  redis.call('ZREMRANGEBYSCORE', KEYS[1], now + ARGV[1], '+inf')
end
-- A beat from the future was made before the clock was set back, and proves nothing.
return redis.call('ZRANGEBYSCORE', KEYS[1], now - ARGV[1], now + ARGV[1])
"""


class Membership:
    def __init__(self, client: redis.Redis, role: str) -> None:
        self._client, self._key = client, members_key(role)

    def alive(self) -> list[str]:
        return self._names()

    def beat(self, name: str) -> list[str]:
        """Say that this worker is alive, and return all who are."""
        return self._names(name)

    def leave(self, name: str) -> None:
        self._client.zrem(self._key, name)

    def _names(self, *joining: str) -> list[str]:
        names = send(self._client, script(_ALIVE, [self._key], SILENCE_S, *joining))
        return sorted(name.decode() for name in names)


HISTOGRAM_BOUNDS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0, float("inf"))

_ADD = "for i = 1, #ARGV, 2 do redis.call('HINCRBYFLOAT', KEYS[1], ARGV[i], ARGV[i + 1]) end"

_lock = threading.Lock()
_unsent: Counter[str] = Counter()


def increment(name: str, label: str, amount: float = 1) -> None:
    if amount:
        with _lock:
            _unsent[f"{name} {label}"] += amount  # type: ignore[assignment]


def observe(name: str, seconds: float) -> None:
    increment(name, str(HISTOGRAM_BOUNDS_S[bisect.bisect_left(HISTOGRAM_BOUNDS_S, seconds)]))
    increment(name, "sum", seconds)


def flush_metrics(client: redis.Redis) -> None:
    """If Redis is away, they wait for the next time."""
    with _lock:
        taken = _unsent.copy()
        _unsent.clear()
    try:
        if taken:
            send(client, script(_ADD, [TALLIES], *(part for item in taken.items() for part in item)))
    except redis.RedisError:
        with _lock:
            _unsent.update(taken)
        raise


def read_metrics(client: redis.Redis) -> dict[str, dict[str, float]]:
    """By name, then by label."""
    stored: Any = client.hgetall(TALLIES)
    found: dict[str, dict[str, float]] = {}
    for key, amount in stored.items():
        name, _, label = key.decode().partition(" ")
        found.setdefault(name, {})[label] = float(amount)
    return found
