"""The queue of fit jobs, which the fitters share as a consumer group.

Any fitter may take any window. A reorder buffer releases the fits to the results stream in the order of their windows.
"""

import time
from typing import Any

import redis

from neurobeat_streaming.transport.client import (
    BLOCK_MS,
    Partition,
    StreamEntry,
    eval_command,
    execute,
    sequence_number,
    stream_entries,
)

# A job that has been pending for this long counts as abandoned, and any fitter may claim it.
CLAIM_TIMEOUT_MS = 5000

_GROUP = "fitters"
# All fitters share one consumer name. An abandoned job is found by its age, and a name for each process would pile up.
_CONSUMER = "any"
_MAX_BATCH_JOBS = 4

# A script, because a server that is out of memory refuses a plain XGROUP CREATE even if the group exists.
_CREATE_GROUP_LUA = """#!lua flags=allow-oom
local failure = redis.pcall('XGROUP', 'CREATE', KEYS[1], ARGV[1], '0', 'MKSTREAM').err
if failure and not failure:find('BUSYGROUP') then return redis.error_reply(failure) end
"""
# ARGV is the group, and then pairs of a job number and its result. The first loop acknowledges the jobs and buffers
# their results. The second releases buffered results until it meets a gap in the numbers.
_FINISH_LUA = """#!lua flags=allow-oom
local jobs, reorder_buffer, results, counters = unpack(KEYS)
for i = 2, #ARGV, 2 do
  local number, result = ARGV[i], ARGV[i + 1]
  redis.call('XACK', jobs, ARGV[1], '0-' .. number)
  if redis.call('XDEL', jobs, '0-' .. number) == 1 then redis.call('HSET', reorder_buffer, number, result) end
end
while true do
  local number = string.format('%.0f', (redis.call('HGET', counters, 'fits_passed_on') or 0) + 1)
  local result = redis.call('HGET', reorder_buffer, number)
  if not result then return end
  if result ~= '' then redis.call('XADD', results, '*', 'at', redis.call('TIME')[1], 'data', result) end
  redis.call('HDEL', reorder_buffer, number)
  redis.call('HSET', counters, 'fits_passed_on', number)
end
"""


class FitJobQueue:
    """A fitter's access to one partition's jobs. Making one creates the consumer group if it is missing."""

    def __init__(self, client: redis.Redis, partition: Partition) -> None:
        self._client = client
        self._partition = partition
        self._key = partition.key("jobs")
        self._next_claim_at = 0.0
        execute(client, eval_command(_CREATE_GROUP_LUA, [self._key], _GROUP))

    def take(self) -> list[StreamEntry]:
        """Return a few jobs, abandoned ones first. If there are none, block for a short time."""
        if time.monotonic() >= self._next_claim_at:
            if abandoned := self._claim_abandoned():
                return abandoned
            self._next_claim_at = time.monotonic() + BLOCK_MS / 1000
        return stream_entries(self._client.xreadgroup(_GROUP, _CONSUMER, {self._key: ">"}, _MAX_BATCH_JOBS, BLOCK_MS))

    def finish(self, results: dict[bytes, bytes]) -> None:
        """Acknowledge jobs, given their encoded results by job id.

        A result is dropped if it is empty, or if another fitter has finished the job already.
        """
        arguments: list[int | bytes] = []
        for job_id, result in results.items():
            arguments += [sequence_number(job_id), result]
        keys = self._partition.keys("jobs", "finished", "results", "counters")
        execute(self._client, eval_command(_FINISH_LUA, keys, _GROUP, *arguments))

    def _claim_abandoned(self) -> list[StreamEntry]:
        cursor = b"0-0"
        while True:
            reply: Any = self._client.xautoclaim(
                self._key, _GROUP, _CONSUMER, CLAIM_TIMEOUT_MS, cursor, _MAX_BATCH_JOBS
            )
            cursor, claimed = reply[:2]
            if claimed or cursor == b"0-0":
                return list(claimed)
