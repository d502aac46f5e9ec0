"""The fitters' side of a partition. Any of them takes any window, and results leave in the windows' order."""

import time
from typing import Any

import redis

from neurobeat_streaming.transport.client import BLOCK_MS, Entry, Partition, entries, script, send, serial

ABANDONED_MS = 5000
_GROUP = "fitters"
# One name for all: an abandoned job is found by its age, and a name for each process would pile up.
_CONSUMER = "any"
_BATCH = 4

# In Lua, since a server that is out of memory refuses the bare command, even where the group is there.
_JOIN = """#!lua flags=allow-oom
local failure = redis.pcall('XGROUP', 'CREATE', KEYS[1], ARGV[1], '0', 'MKSTREAM').err
if failure and not failure:find('BUSYGROUP') then return redis.error_reply(failure) end
"""
_FINISH = """#!lua flags=allow-oom
local jobs, finished, results, counters = unpack(KEYS)
for i = 2, #ARGV, 2 do
  redis.call('XACK', jobs, ARGV[1], '0-' .. ARGV[i])
  if redis.call('XDEL', jobs, '0-' .. ARGV[i]) == 1 then redis.call('HSET', finished, ARGV[i], ARGV[i + 1]) end
end
while true do
  local due = string.format('%.0f', (redis.call('HGET', counters, 'fits_passed_on') or 0) + 1)
  local result = redis.call('HGET', finished, due)
  if not result then return end
  if result ~= '' then redis.call('XADD', results, '*', 'at', redis.call('TIME')[1], 'data', result) end
  redis.call('HDEL', finished, due)
  redis.call('HSET', counters, 'fits_passed_on', due)
end
"""


class Jobs:
    def __init__(self, client: redis.Redis, partition: Partition) -> None:
        self._client, self._partition, self._key = client, partition, partition.key("jobs")
        self._search_at = 0.0
        send(client, script(_JOIN, [self._key], _GROUP))

    def take(self) -> list[Entry]:
        if time.monotonic() >= self._search_at:
            if abandoned := self._claim_abandoned():
                return abandoned
            self._search_at = time.monotonic() + BLOCK_MS / 1000
        return entries(self._client.xreadgroup(_GROUP, _CONSUMER, {self._key: ">"}, _BATCH, BLOCK_MS))

    def finish(self, results: dict[bytes, bytes]) -> None:
        """Hand in results by job id. An empty one, or one that another fitter has handed in, is dropped."""
        arguments = [part for job_id, result in results.items() for part in (b"%d" % serial(job_id), result)]
        keys = self._partition.keys("jobs", "finished", "results", "counters")
        send(self._client, script(_FINISH, keys, _GROUP, *arguments))

    def _claim_abandoned(self) -> list[Entry]:
        cursor = b"0-0"
        while True:
            reply: Any = self._client.xautoclaim(self._key, _GROUP, _CONSUMER, ABANDONED_MS, cursor, _BATCH)
            cursor, claimed = reply[:2]
            if claimed or cursor == b"0-0":
                return list(claimed)
