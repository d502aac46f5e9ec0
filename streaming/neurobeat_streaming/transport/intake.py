"""Changes a bed's ledger and tells its monitor, in one step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import redis

from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.saving import dump, load
from neurobeat_streaming.core.stays.ledger import Ledger
from neurobeat_streaming.transport.keys import ALL_PARTITIONS, Partition, state_field
from neurobeat_streaming.transport.samples import committed_state

_UPDATE = """
local ledgers, samples, counters, jobs, results = unpack(KEYS)
local bed, old, new, entry, most_bytes, most_entries = unpack(ARGV)
local current = redis.call('HGET', ledgers, bed) or ''
if current ~= old then return {'stale', current} end
if entry ~= '' then
  if tonumber(redis.call('HGET', counters, 'sample_bytes') or 0) >= tonumber(most_bytes)
      or redis.call('XLEN', jobs) + redis.call('XLEN', results) >= tonumber(most_entries) then
    return {'full', current}
  end
  redis.call('XADD', samples, '0-*', 'at', redis.call('TIME')[1], 'bed', bed, 'data', entry)
  redis.call('HINCRBY', counters, 'sample_bytes', #entry)
end
if new ~= old then redis.call('HSET', ledgers, bed, new) end
return {'done', new}
"""

Outcome = TypeVar("Outcome")


class BacklogFullError(Exception):
    """The workers are too far behind. Nothing was stored."""


@dataclass(frozen=True)
class Room:
    """The most that may wait in a partition: bytes for the monitor, and entries for the fitters and the recorder."""

    sample_bytes: int
    entries: int


LIVE_ROOM = Room(64 * 2**20, 100_000)
# A backfill is turned away sooner, so that there is always room for live data.
BACKFILL_ROOM = Room(16 * 2**20, 5000)
_ANY_ROOM = Room(2**50, 2**50)


class Intake:
    """`thresholds` are the site's own defaults, which a bed's override."""

    def __init__(self, client: redis.Redis, thresholds: dict[str, Any]) -> None:
        self._client, self._thresholds = client, thresholds
        self._update = client.register_script(_UPDATE)
        # A guess that saves a round trip. The script checks it.
        self._ledgers: dict[str, bytes] = {}

    def update(self, bed: str, change: Callable[[Ledger], Outcome], room: Room = _ANY_ROOM) -> Outcome:
        """Apply all of a change or none, and return once Redis has confirmed it. The change may be tried again."""
        keys = Partition.of(bed).keys("ledgers", "samples", "counters", "jobs", "results")
        old = self._ledgers.pop(bed, None) or self._saved(bed)
        while True:
            ledger = load(old) if old else Ledger(bed)
            try:
                outcome = change(ledger)
            except Exception:
                guess, old = old, self._saved(bed)
                if guess == old:
                    raise
                continue
            entry = self._empty_outbox(ledger)
            new = dump(ledger) if old or ledger != Ledger(bed) else b""
            reply: Any = self._update(keys, [bed, old, new, entry, room.sample_bytes, room.entries])
            answer, old = reply
            if answer == b"full":
                raise BacklogFullError
            if answer == b"done":
                self._ledgers[bed] = old
                return outcome

    def ledger(self, bed: str) -> Ledger:
        return load(saved) if (saved := self._saved(bed)) else Ledger(bed)

    def ledgers(self) -> list[Ledger]:
        pipeline = self._client.pipeline(transaction=False)
        for partition in ALL_PARTITIONS:
            pipeline.hvals(partition.key("ledgers"))
        return [load(saved) for values in pipeline.execute() for saved in values]

    def limits(self, ledger: Ledger) -> Thresholds:
        return Thresholds(**self._thresholds | ledger.thresholds)

    def monitor_state(self, bed: str, stay_id: str) -> bytes | None:
        return committed_state(self._client, Partition.of(bed), state_field(bed, stay_id))

    def _saved(self, bed: str) -> bytes:
        saved: Any = self._client.hget(Partition.of(bed).key("ledgers"), bed)
        return bytes(saved or b"")

    def _empty_outbox(self, ledger: Ledger) -> bytes:
        deliveries, ledger.outbox = ledger.outbox, []
        for delivery in deliveries:
            delivery.stay = replace(delivery.stay, thresholds=self._thresholds | delivery.stay.thresholds)
        return dump(deliveries) if deliveries else b""
