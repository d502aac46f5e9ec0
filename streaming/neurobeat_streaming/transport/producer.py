"""The producer of the samples stream, which changes a bed's ledger and queues the monitor's input in one atomic step.

It uses optimistic concurrency. A change is made to a copy of the ledger, and a compare-and-set script stores the copy.
If another process changed the ledger first, the change is made again. The same script applies backpressure.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import redis

from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.codec import dump, load
from neurobeat_streaming.core.stays.ledger import Ledger
from neurobeat_streaming.core.stays.stay import StayConflictError, load_thresholds
from neurobeat_streaming.transport.client import (
    ALL_PARTITIONS,
    Partition,
    RedisCommand,
    eval_command,
    execute_pipeline,
    state_field,
)
from neurobeat_streaming.transport.samples import read_checkpoint

MAX_BEDS = 2000
# An empty bed keeps its ledger for late data, so there may be this many times more ledgers than occupied beds.
_MAX_LEDGERS_PER_BED = 10
_RECOUNT_INTERVAL_S = 1

# ARGV has six values for each bed, and the reply has one status for each: 1 if stored, or else _STALE or _FULL.
# The first line makes a server that is out of memory refuse the whole script, and never half of it.
# If the stored ledger equals the new one already, the client library has sent the same command twice.
_COMPARE_AND_SET_LUA = """#!lua
local ledgers, samples, counters, jobs, results = unpack(KEYS)
local now = redis.call('TIME')
local queued = redis.call('XLEN', jobs) + redis.call('XLEN', results)
local bytes_before = tonumber(redis.call('HGET', counters, 'sample_bytes') or 0)
local bytes = bytes_before
local statuses = {}
for i = 1, #ARGV, 6 do
  local bed, old, new, entry, max_bytes, max_entries = unpack(ARGV, i, i + 5)
  local stored = redis.call('HGET', ledgers, bed) or ''
  local status = 1
  if stored ~= old then
    local is_repeat = stored == new and new ~= ''
    status = is_repeat and 1 or 0
  elseif entry ~= '' and (bytes >= tonumber(max_bytes) or queued >= tonumber(max_entries)) then
    status = -1
  else
    if entry ~= '' then redis.call('XADD', samples, '0-*', 'at', now[1], 'us', now[2], 'bed', bed, 'data', entry) end
    if new ~= old then redis.call('HSET', ledgers, bed, new) end
    bytes = bytes + #entry
  end
  statuses[#statuses + 1] = status
end
if bytes > bytes_before then redis.call('HINCRBY', counters, 'sample_bytes', bytes - bytes_before) end
return statuses
"""
_STALE = 0
_FULL = -1

_Outcome = TypeVar("_Outcome")


class BacklogFullError(Exception):
    """Backpressure: the workers are too far behind, so nothing was stored."""


@dataclass(frozen=True)
class BacklogLimit:
    """The backlog of a partition at which new samples are refused."""

    # The bytes that wait for the monitor.
    sample_bytes: int
    # The entries that wait for the fitters and the recorder together.
    entries: int


LIVE_LIMIT = BacklogLimit(64 * 2**20, 100_000)
# A backfill is refused sooner, so that there is always room for live data.
BACKFILL_LIMIT = BacklogLimit(16 * 2**20, 5000)
_NO_LIMIT = BacklogLimit(2**50, 2**50)


@dataclass
class LedgerUpdate(Generic[_Outcome]):
    """A change to one bed's ledger, and its outcome once it has been applied."""

    bed: str
    # Changes the ledger in place. It may be called more than once, each time with another copy.
    change: Callable[[Ledger], _Outcome]
    limit: BacklogLimit = _NO_LIMIT
    outcome: _Outcome | Exception | None = None

    def result(self) -> _Outcome:
        """Return what the change returned, or raise the error that stopped it."""
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return self.outcome  # type: ignore[return-value]


@dataclass(frozen=True)
class _PreparedUpdate:
    """An update that has been made to a copy of the ledger, and is ready for the compare-and-set."""

    update: LedgerUpdate[Any]
    ledger: Ledger
    # The encoded ledger before and after the change. Empty means that no ledger is stored.
    old: bytes
    new: bytes
    # The encoded stay updates for the monitor. Empty if there are none.
    entry: bytes


class SampleProducer:
    """Reads and changes the beds' ledgers, and queues the resulting stay updates for the monitors.

    `site_thresholds` are the site's changes to the default thresholds. A bed's own thresholds override them.
    """

    def __init__(self, client: redis.Redis, site_thresholds: dict[str, Any], max_beds: int = MAX_BEDS) -> None:
        self._client = client
        self._site_overrides = site_thresholds
        self._site_thresholds = Thresholds(**site_thresholds)
        self._max_beds = max_beds
        self._ward_full_until = 0.0
        # Each bed's last ledger, encoded and decoded. It saves a round trip, and the script detects a stale one.
        self._cache: dict[str, tuple[bytes, Ledger]] = {}

    def update(self, bed: str, change: Callable[[Ledger], _Outcome], limit: BacklogLimit = _NO_LIMIT) -> _Outcome:
        """Apply a change to a bed's ledger atomically, and return its outcome once Redis has confirmed it.

        `change` may be called more than once.
        """
        update = LedgerUpdate(bed, change, limit)
        self.apply([update])
        # The outcome may be the ledger itself, which the caller must not share with the cache.
        self._cache.pop(bed, None)
        return update.result()

    def apply(self, updates: Sequence[LedgerUpdate[Any]]) -> None:
        """Apply updates to several different beds with one fsync, and set the outcome of each."""
        while updates:
            updates = self._try_updates(updates)

    def ledger(self, bed: str) -> Ledger:
        """Read a bed's ledger. An unknown bed has an empty one."""
        _, ledger = self._fetch(bed)
        return ledger

    def ledgers(self) -> list[Ledger]:
        """Read the ledgers of all beds."""
        replies = execute_pipeline(self._client, [("HVALS", partition.key("ledgers")) for partition in ALL_PARTITIONS])
        return [load(encoded) for values in replies for encoded in values]

    def thresholds(self, ledger: Ledger) -> Thresholds:
        """Return the thresholds that apply to a bed: its own, then the site's, then the defaults."""
        if not ledger.thresholds:
            return self._site_thresholds
        return load_thresholds(self._site_overrides | ledger.thresholds)

    def monitor_state(self, bed: str, stay_id: str) -> bytes:
        """Return a stay's encoded checkpoint, to be carried to another bed."""
        return dump(read_checkpoint(self._client, Partition.of(bed), state_field(bed, stay_id)))

    def _try_updates(self, updates: Sequence[LedgerUpdate[Any]]) -> list[LedgerUpdate[Any]]:
        """Try each update once, and return those that met a stale ledger."""
        by_partition: dict[Partition, list[_PreparedUpdate]] = {}
        new_beds: list[str] = []
        for update in updates:
            if prepared := self._prepare(update, new_beds):
                by_partition.setdefault(Partition.of(update.bed), []).append(prepared)

        commands = [_compare_and_set_command(partition, batch) for partition, batch in by_partition.items()]
        replies = execute_pipeline(self._client, commands)

        stale = []
        for batch, statuses in zip(by_partition.values(), replies, strict=True):
            for prepared, status in zip(batch, statuses, strict=True):
                if status == _STALE:
                    stale.append(prepared.update)
                elif status == _FULL:
                    prepared.update.outcome = BacklogFullError()
                elif prepared.new:
                    self._cache[prepared.update.bed] = prepared.new, prepared.ledger
        return stale

    def _prepare(self, update: LedgerUpdate[Any], new_beds: list[str]) -> _PreparedUpdate | None:
        """Make the change to a copy of the ledger. If that fails, the error becomes the outcome and None is returned.

        `new_beds` collects the beds that this batch of updates adds to the ward.
        """
        cached = self._cache.pop(update.bed, None)
        old, ledger = cached or self._fetch(update.bed)
        was_empty = ledger.stay is None
        try:
            update.outcome = update.change(ledger)
            needs_storing = bool(old) or ledger != Ledger(update.bed)
            opens_stay = was_empty and ledger.stay is not None
            creates_ledger = needs_storing and not old
            if opens_stay or creates_ledger:
                self._check_bed_limit(len(new_beds))
                new_beds.append(update.bed)
        except redis.RedisError:
            raise
        except Exception as error:
            update.outcome = error
            # A stale cached ledger may be the cause, so try once more with the stored one.
            return self._prepare(update, new_beds) if cached else None
        entry = self._drain_outbox(ledger)
        new = dump(ledger) if needs_storing else b""
        return _PreparedUpdate(update, ledger, old, new, entry)

    def _check_bed_limit(self, pending_beds: int) -> None:
        """Raise `StayConflictError` unless there is room for another bed, besides those not yet stored."""
        if time.monotonic() >= self._ward_full_until:
            commands = [("HLEN", partition.key("ledgers")) for partition in ALL_PARTITIONS]
            ledger_count = pending_beds + sum(execute_pipeline(self._client, commands))
            if ledger_count < self._max_beds:
                return
            occupied_count = pending_beds + sum(ledger.stay is not None for ledger in self.ledgers())
            if occupied_count < self._max_beds and ledger_count < _MAX_LEDGERS_PER_BED * self._max_beds:
                return
            # Counting is slow, and a feed that is refused asks again at once.
            self._ward_full_until = time.monotonic() + _RECOUNT_INTERVAL_S
        raise StayConflictError(f"All {self._max_beds:,} beds are taken. Discharge one, or raise `most_beds`.")

    def _fetch(self, bed: str) -> tuple[bytes, Ledger]:
        """Read a bed's ledger from Redis, and return it both encoded and decoded."""
        encoded: Any = self._client.hget(Partition.of(bed).key("ledgers"), bed)
        if not encoded:
            return b"", Ledger(bed)
        ledger: Ledger = load(encoded)
        return encoded, ledger

    def _drain_outbox(self, ledger: Ledger) -> bytes:
        """Take the stay updates out of a ledger, add the site's thresholds, and encode them as one stream entry."""
        stay_updates = ledger.outbox
        ledger.outbox = []
        if self._site_overrides:
            for update in stay_updates:
                update.stay = replace(update.stay, thresholds=self._site_overrides | update.stay.thresholds)
        return dump(stay_updates) if stay_updates else b""


def _compare_and_set_command(partition: Partition, batch: list[_PreparedUpdate]) -> RedisCommand:
    keys = partition.keys("ledgers", "samples", "counters", "jobs", "results")
    arguments: list[str | bytes | int] = []
    for prepared in batch:
        update = prepared.update
        arguments += [update.bed, prepared.old, prepared.new, prepared.entry]
        arguments += [update.limit.sample_bytes, update.limit.entries]
    return eval_command(_COMPARE_AND_SET_LUA, keys, *arguments)
