"""Which workers are alive, by the Redis server's clock."""

import redis

from neurobeat_streaming.transport.connection import script, send
from neurobeat_streaming.transport.keys import members_key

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


class Members:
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
