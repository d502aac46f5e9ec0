"""Puts a bed's new data on its partition's stream, once."""

from dataclasses import dataclass
from typing import Any

import redis

from neurobeat_streaming.core.chunks import Chunk
from neurobeat_streaming.core.ledger import Ledger, Tally
from neurobeat_streaming.core.saving import dump, load
from neurobeat_streaming.transport.keys import Partition

_APPEND = """
local ledgers, samples, counters, jobs, results = unpack(KEYS)
local bed, old, new, entry, most_bytes, most_entries = unpack(ARGV)
local current = redis.call('HGET', ledgers, bed) or ''
if current ~= old then return {'stale', current} end
if entry == '' then return {'done', current} end
if tonumber(redis.call('HGET', counters, 'sample_bytes') or 0) >= tonumber(most_bytes)
    or redis.call('XLEN', jobs) + redis.call('XLEN', results) >= tonumber(most_entries) then
  return {'full', current}
end
redis.call('XADD', samples, '0-*', 'bed', bed, 'data', entry)
redis.call('HINCRBY', counters, 'sample_bytes', #entry)
redis.call('HSET', ledgers, bed, new)
return {'done', new}
"""


class BacklogFullError(Exception):
    """The workers are too far behind. Nothing was stored."""


@dataclass(frozen=True)
class Room:
    """The most that may wait in a partition: bytes for the monitor, and entries for the fitters and the recorder."""

    sample_bytes: int
    entries: int


LIVE_ROOM = Room(64 * 2**20, 100_000)
# Old data is turned away much sooner, so that it never queues for long in front of another bed's alert.
BACKFILL_ROOM = Room(8 * 2**20, 500)


class Intake:
    def __init__(self, client: redis.Redis) -> None:
        self._client = client
        self._append = client.register_script(_APPEND)
        # A guess that saves a round trip. The script checks it.
        self._ledgers: dict[str, bytes] = {}

    def append(self, bed: str, chunks: list[Chunk], room: Room, *, simulated: bool, final: bool) -> list[Tally]:
        """Store all that is new or nothing, and return once Redis has confirmed it."""
        keys = Partition.of(bed).keys("ledgers", "samples", "counters", "jobs", "results")
        old = self._ledgers.pop(bed, b"")
        while True:
            ledger = load(old) if old else Ledger(bed)
            deliveries, tallies = ledger.enter(chunks, simulated=simulated, final=final)
            entry = dump(deliveries) if deliveries else b""
            reply: Any = self._append(keys, [bed, old, dump(ledger), entry, room.sample_bytes, room.entries])
            outcome, old = reply
            if outcome == b"full":
                raise BacklogFullError
            if outcome == b"done":
                self._ledgers[bed] = old
                return tallies

    def knows(self, bed: str) -> bool:
        return bool(self._client.hexists(Partition.of(bed).key("ledgers"), bed))
