"""The recorder's side of a partition: read results, and announce each exactly once after it is stored."""

from typing import Any

import redis

from neurobeat_streaming.transport.connection import BLOCK_MS, Entry, entries, serial
from neurobeat_streaming.transport.keys import LIVE_POSITIONS, Partition
from neurobeat_streaming.transport.live import Announcement, Announcer

_BATCH = 200


class Results:
    def __init__(self, client: redis.Redis, partition: Partition) -> None:
        self._client, self._partition, self._key = client, partition, partition.key("results")
        self._announcer = Announcer(client)
        self._resume()

    def read(self) -> list[Entry]:
        return entries(self._client.xread({self._key: "0"}, _BATCH, BLOCK_MS))

    def commit(self, batch: list[Entry], announcements: list[Announcement]) -> None:
        """Announce, unless another recorder has got there first, and move on."""
        first, last = serial(batch[0][0]), serial(batch[-1][0])
        if self._announcer.announce_once(announcements, str(self._partition.number), first, last):
            self._trim(last)
        else:
            self._resume()

    def _resume(self) -> None:
        position: Any = self._client.hget(LIVE_POSITIONS, str(self._partition.number))
        self._trim(int(position or 0))

    def _trim(self, position: int) -> None:
        self._client.xtrim(self._key, minid=f"0-{position + 1}", approximate=False)
