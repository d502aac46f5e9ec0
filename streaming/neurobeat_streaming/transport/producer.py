"""Changes a bed's ledger and tells its monitor, in one step."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import redis

from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.codec import dump, load
from neurobeat_streaming.core.stays.ledger import Ledger
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.transport.client import ALL_PARTITIONS, Command, Partition, script, send_all, state_field
from neurobeat_streaming.transport.samples import read_checkpoint

MAX_BEDS = 2000
# An emptied bed keeps its ledger, for late data.
_LEDGERS_A_BED = 10

# The first line makes a server that is out of memory refuse all of the script, and never half of it.
_UPDATE = """#!lua
local ledgers, samples, counters, jobs, results = unpack(KEYS)
local now, queued, answers = redis.call('TIME'), redis.call('XLEN', jobs) + redis.call('XLEN', results), {}
local bytes_before = tonumber(redis.call('HGET', counters, 'sample_bytes') or 0)
local bytes = bytes_before
for i = 1, #ARGV, 6 do
  local bed, old, new, entry, most_bytes, most_entries = unpack(ARGV, i, i + 5)
  local answer, found = 1, redis.call('HGET', ledgers, bed) or ''
  if found ~= old then
    -- If it is the new one already, this is the same command sent again.
    answer = found == new and new ~= '' and 1 or 0
  elseif entry ~= '' and (bytes >= tonumber(most_bytes) or queued >= tonumber(most_entries)) then
    answer = -1
  else
    if entry ~= '' then redis.call('XADD', samples, '0-*', 'at', now[1], 'us', now[2], 'bed', bed, 'data', entry) end
    if new ~= old then redis.call('HSET', ledgers, bed, new) end
    bytes = bytes + #entry
  end
  answers[#answers + 1] = answer
end
if bytes > bytes_before then redis.call('HINCRBY', counters, 'sample_bytes', bytes - bytes_before) end
return answers
"""
_STALE, _FULL = 0, -1

Outcome = TypeVar("Outcome")


class BacklogFullError(Exception):
    """The workers are too far behind. Nothing was stored."""


@dataclass(frozen=True)
class BacklogLimit:
    """The most that may wait in a partition: bytes for the monitor, and entries for the fitters and the recorder."""

    sample_bytes: int
    entries: int


LIVE_LIMIT = BacklogLimit(64 * 2**20, 100_000)
# A backfill is turned away sooner, so that there is always room for live data.
BACKFILL_ROOM = BacklogLimit(16 * 2**20, 5000)
_ANY_ROOM = BacklogLimit(2**50, 2**50)


@dataclass
class Update(Generic[Outcome]):
    """A change to a bed, which may be tried more than once, and then what came of it."""

    bed: str
    change: Callable[[Ledger], Outcome]
    room: BacklogLimit = _ANY_ROOM
    outcome: Outcome | Exception | None = None

    def result(self) -> Outcome:
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return self.outcome  # type: ignore[return-value]


@dataclass(frozen=True)
class _Attempt:
    update: Update[Any]
    ledger: Ledger
    old: bytes
    new: bytes
    entry: bytes


class SampleProducer:
    """`thresholds` are the site's own defaults, which a bed's override."""

    def __init__(self, client: redis.Redis, thresholds: dict[str, Any], most_beds: int = MAX_BEDS) -> None:
        self._client, self._thresholds, self._most_beds = client, thresholds, most_beds
        # A guess that saves a round trip and a decoding. The script checks it.
        self._known: dict[str, tuple[bytes, Ledger]] = {}
        self._limits, self._full_until = Thresholds(**thresholds), 0.0

    def update(self, bed: str, change: Callable[[Ledger], Outcome], room: BacklogLimit = _ANY_ROOM) -> Outcome:
        """Apply all of a change or none, and return once Redis has confirmed it. The change may be tried again."""
        self.apply([update := Update(bed, change, room)])
        # The outcome may be the ledger itself.
        self._known.pop(bed, None)
        return update.result()

    def apply(self, updates: Sequence[Update[Any]]) -> None:
        """As `update`, for several different beds with one wait for the disk."""
        while updates:
            by_partition: dict[Partition, list[_Attempt]] = {}
            opened: list[str] = []
            for attempt in filter(None, (self._attempt(update, opened) for update in updates)):
                by_partition.setdefault(Partition.of(attempt.update.bed), []).append(attempt)
            replies = send_all(self._client, [_command(*item) for item in by_partition.items()])
            updates = []
            for attempts, answers in zip(by_partition.values(), replies, strict=True):
                for attempt, answer in zip(attempts, answers, strict=True):
                    if answer == _STALE:
                        updates.append(attempt.update)
                    elif answer == _FULL:
                        attempt.update.outcome = BacklogFullError()
                    elif attempt.new:
                        self._known[attempt.update.bed] = attempt.new, attempt.ledger

    def ledger(self, bed: str) -> Ledger:
        return self._fetch(bed)[1]

    def ledgers(self) -> list[Ledger]:
        replies = send_all(self._client, [("HVALS", partition.key("ledgers")) for partition in ALL_PARTITIONS])
        return [load(saved) for values in replies for saved in values]

    def limits(self, ledger: Ledger) -> Thresholds:
        return Thresholds(**self._thresholds | ledger.thresholds) if ledger.thresholds else self._limits

    def monitor_state(self, bed: str, stay_id: str) -> bytes:
        return dump(read_checkpoint(self._client, Partition.of(bed), state_field(bed, stay_id)))

    def _attempt(self, update: Update[Any], opened: list[str]) -> _Attempt | None:
        guess = self._known.pop(update.bed, None)
        old, ledger = guess or self._fetch(update.bed)
        was_empty = ledger.stay is None
        try:
            update.outcome = update.change(ledger)
            is_kept = bool(old) or ledger != Ledger(update.bed)
            if (was_empty and ledger.stay) or (is_kept and not old):
                self._check_room_for_a_bed(len(opened))
                opened.append(update.bed)
        except redis.RedisError:
            raise
        except Exception as error:
            update.outcome = error
            return self._attempt(update, opened) if guess else None
        entry = self._empty_outbox(ledger)
        return _Attempt(update, ledger, old, dump(ledger) if is_kept else b"", entry)

    def _check_room_for_a_bed(self, opening: int) -> None:
        if time.monotonic() >= self._full_until:
            known = opening + sum(send_all(self._client, [("HLEN", item.key("ledgers")) for item in ALL_PARTITIONS]))
            if known < self._most_beds:
                return
            taken = opening + sum(ledger.stay is not None for ledger in self.ledgers())
            if taken < self._most_beds and known < _LEDGERS_A_BED * self._most_beds:
                return
            # Counting is slow, and a feed that is refused asks again at once.
            self._full_until = time.monotonic() + 1
        raise StayConflictError(f"All {self._most_beds:,} beds are taken. Discharge one, or raise `most_beds`.")

    def _fetch(self, bed: str) -> tuple[bytes, Ledger]:
        saved: Any = self._client.hget(Partition.of(bed).key("ledgers"), bed)
        return (saved, load(saved)) if saved else (b"", Ledger(bed))

    def _empty_outbox(self, ledger: Ledger) -> bytes:
        deliveries, ledger.outbox = ledger.outbox, []
        if self._thresholds:
            for delivery in deliveries:
                delivery.stay = replace(delivery.stay, thresholds=self._thresholds | delivery.stay.thresholds)
        return dump(deliveries) if deliveries else b""


def _command(partition: Partition, attempts: list[_Attempt]) -> Command:
    keys = partition.keys("ledgers", "samples", "counters", "jobs", "results")
    arguments = [
        part
        for item in attempts
        for part in (item.update.bed, item.old, item.new, item.entry, *vars(item.update.room).values())
    ]
    return script(_UPDATE, keys, *arguments)
