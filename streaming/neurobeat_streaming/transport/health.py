"""The health of the pipeline as Redis sees it: the backlog of each stream, and the workers' heartbeats."""

from dataclasses import dataclass, field

import redis

from neurobeat_streaming.transport.client import (
    ALL_PARTITIONS,
    Partition,
    eval_command,
    execute,
    execute_pipeline,
    members_key,
    sequence_number,
)

ROLES = ("monitor", "fitter", "recorder")
# A worker with no heartbeat for this long counts as dead.
HEARTBEAT_TIMEOUT_S = 6

_STREAMS = ("samples", "jobs", "results", "set_aside")
_SHORT_BACKLOG_ENTRIES = 200

# Returns the age of the oldest entry, not counting dead letters, and then the length of each stream. It is a script so
# that only the timestamp of a large entry is sent to the client.
_BACKLOG_LUA = """
local now, backlog = tonumber(redis.call('TIME')[1]), {0}
for i, stream in ipairs(KEYS) do
  backlog[i + 1] = redis.call('XLEN', stream)
  local oldest = i < 4 and redis.call('XRANGE', stream, '-', '+', 'COUNT', 1)[1]
  if oldest then backlog[1] = math.max(backlog[1], now - oldest[2][2]) end
end
return backlog
"""
_NEWEST_ID_LUA = """
local newest = redis.call('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1)[1]
return newest and newest[1] or '0-0'
"""
# Records a heartbeat if a name is given, and returns the live members. A heartbeat from the future does not count,
# because it was made before the clock was set back.
_HEARTBEAT_LUA = """#!lua flags=allow-oom
local members, timeout, name = KEYS[1], ARGV[1], ARGV[2]
local time = redis.call('TIME')
local now = time[1] + time[2] / 1e6
if name then
  redis.call('ZADD', members, now, name)
  redis.call('ZREMRANGEBYSCORE', members, '-inf', now - timeout)
  redis.call('ZREMRANGEBYSCORE', members, now + timeout, '+inf')
end
return redis.call('ZRANGEBYSCORE', members, now - timeout, now + timeout)
"""


@dataclass(frozen=True)
class Backlog:
    """How much work waits in the queues, and for how long."""

    longest_wait_s: int = field(
        metadata={"description": "How long the oldest entry has waited for a worker, in seconds. 0 if none is waiting."}
    )
    samples: int = field(metadata={"description": "The number of batches of samples that wait for a monitor worker."})
    jobs: int = field(metadata={"description": "The number of windows that wait to be fitted, or are being fitted."})
    results: int = field(metadata={"description": "The number of results that wait to be stored in the database."})
    set_aside: int = field(
        metadata={
            "description": "The number of dead letters: entries that made a worker fail, and are kept for inspection."
        }
    )


def read_backlogs(client: redis.Redis) -> dict[Partition, Backlog]:
    """Read the backlog of each partition."""
    commands = [eval_command(_BACKLOG_LUA, partition.keys(*_STREAMS)) for partition in ALL_PARTITIONS]
    replies = execute_pipeline(client, commands)
    return {partition: Backlog(*reply) for partition, reply in zip(ALL_PARTITIONS, replies, strict=True)}


def read_backlog(client: redis.Redis) -> Backlog:
    """Read the total backlog of all partitions."""
    backlogs = read_backlogs(client).values()
    longest_wait_s = max(backlog.longest_wait_s for backlog in backlogs)
    lengths = [sum(getattr(backlog, stream) for backlog in backlogs) for stream in _STREAMS]
    return Backlog(longest_wait_s, *lengths)


def newest_queued_position(client: redis.Redis, partition: Partition) -> int:
    """Return the number of the newest sample entry that the monitor has not committed, or 0 if there is none."""
    return sequence_number(execute(client, eval_command(_NEWEST_ID_LUA, [partition.key("samples")])))


def has_short_downstream_backlog(client: redis.Redis, partition: Partition) -> bool:
    """Return whether only a few of the partition's entries wait for the fitters and for the recorder."""
    lengths = execute_pipeline(client, [("XLEN", key) for key in partition.keys("jobs", "results")])
    return all(length < _SHORT_BACKLOG_ENTRIES for length in lengths)


class Membership:
    """The live workers of one role, known from their heartbeats by the Redis server's clock."""

    def __init__(self, client: redis.Redis, role: str) -> None:
        self._client = client
        self._key = members_key(role)

    def alive(self) -> list[str]:
        """Return the sorted names of the live workers."""
        return self._run_script()

    def heartbeat(self, name: str) -> list[str]:
        """Record that this worker is alive, and return the sorted names of all that are."""
        return self._run_script(name)

    def leave(self, name: str) -> None:
        """Remove a worker at once, so that the others need not wait for its heartbeat to time out."""
        self._client.zrem(self._key, name)

    def _run_script(self, *own_name: str) -> list[str]:
        names = execute(self._client, eval_command(_HEARTBEAT_LUA, [self._key], HEARTBEAT_TIMEOUT_S, *own_name))
        return sorted(name.decode() for name in names)
