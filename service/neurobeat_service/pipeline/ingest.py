"""Ingest: the one entry point for samples, whichever feed brought them.

Live data from several beds is written to Redis in a group commit. A backfill is cut into slices and throttled, so that
it does not delay the alerts of other beds.
"""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import redis
from anyio.to_thread import run_sync
from sqlalchemy.exc import DBAPIError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from neurobeat_service.times import now_us, to_iso
from neurobeat_streaming.core.chunks import MINUTE_US, SECOND_US, Chunk, split_by_time
from neurobeat_streaming.core.stays.ledger import IngestCounts
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.transport.client import Partition
from neurobeat_streaming.transport.health import has_short_downstream_backlog, newest_queued_position
from neurobeat_streaming.transport.metrics import increment
from neurobeat_streaming.transport.producer import (
    BACKFILL_LIMIT,
    LIVE_LIMIT,
    BacklogFullError,
    BacklogLimit,
    LedgerUpdate,
    SampleProducer,
)
from neurobeat_streaming.transport.samples import committed_position

# Chunks that span more signal time than this are a backfill.
MAX_LIVE_SPAN_US = 2 * MINUTE_US
BACKFILL_SLICE_US = 30 * MINUTE_US
# How far a sample's time may be ahead of the wall clock.
MAX_AHEAD_S = 15 * 60

# The errors after which the same data should be sent again.
TRANSIENT_ERRORS = (BacklogFullError, redis.RedisError, DBAPIError, PoolTimeoutError)

# How long a backfill waits for the workers before it sends more.
_THROTTLE_TIMEOUT_S = 3
# A batch from a file is throttled if it has more values than this, however short its span.
_MAX_UNTHROTTLED_VALUES = 50_000
# The pause between group commits while several beds are sending.
_LINGER_S = 0.02
_POLL_INTERVAL_S = 0.01
_RETRY_DELAY_S = 0.25

_SampleUpdate = LedgerUpdate[list[IngestCounts]]


class _PendingWrite(NamedTuple):
    """Live data that waits for the next group commit."""

    update: _SampleUpdate
    done: asyncio.Future[None]


class Ingest:
    """Checks samples, enters them in their bed's ledger, and queues them for the monitor."""

    def __init__(self, client: redis.Redis, producer: SampleProducer, *, is_demo: bool) -> None:
        self._client = client
        self._producer = producer
        self._is_demo = is_demo
        self._pending: list[_PendingWrite] = []
        self._writer_task: asyncio.Task[None] | None = None
        # Live data has its own thread, so that slow queries cannot use up the threads that it needs.
        self._executor = ThreadPoolExecutor(1, "ingest")

    async def take(
        self, bed: str, chunks: list[Chunk], *, simulated: bool = False, final: bool = False
    ) -> list[IngestCounts]:
        """Queue a bed's chunks, and return the counts for each once all are on disk. No chunk may be empty.

        After a `BacklogFullError` or a `RedisError`, send the same chunks again. A `StayConflictError` is permanent.
        """
        self._validate(chunks, simulated)
        if not chunks or _span_us(chunks) <= MAX_LIVE_SPAN_US:
            update = _sample_update(bed, chunks, LIVE_LIMIT, simulated=simulated, final=final)
            await self._write_live(update)
            return _collect_counts(update)
        # A dry run on a copy of the ledger finds any conflict before the first slice is stored.
        ledger = await run_sync(self._producer.ledger, bed)
        ledger.ingest(chunks, now_us(), simulated=simulated, final=final)
        return await self._write_backfill(bed, chunks, simulated=simulated, final=final)

    def _validate(self, chunks: list[Chunk], simulated: bool) -> None:
        if self._is_demo and not simulated:
            raise StayConflictError(
                "This is the demo, which takes only simulated data. Use `neurobeat serve` for real data."
            )
        for chunk in chunks:
            if is_in_future(chunk, now_us()):
                raise StayConflictError(f"The last value of {chunk.channel} {future_time_message(now_us())}.")

    async def _write_backfill(
        self, bed: str, chunks: list[Chunk], *, simulated: bool, final: bool
    ) -> list[IngestCounts]:
        """Write one slice at a time, each when the workers have caught up, so that other beds get a turn."""
        totals = [IngestCounts()] * len(chunks)
        slices = split_by_time(chunks, BACKFILL_SLICE_US)
        is_throttled = True
        for pieces in slices:
            if is_throttled:
                # After a timeout, assume that the workers are down. No alert can be delayed then, so queue the rest.
                is_throttled = await wait_until_caught_up(self._client, bed, _THROTTLE_TIMEOUT_S, recorder_too=True)
            is_final = final and pieces is slices[-1]
            update = _sample_update(bed, list(pieces.values()), BACKFILL_LIMIT, simulated=simulated, final=is_final)
            await run_sync(self._producer.apply, [update])
            for chunk_index, counts in zip(pieces, _collect_counts(update), strict=True):
                totals[chunk_index] += counts
        return totals

    async def _write_live(self, update: _SampleUpdate) -> None:
        """Wait until an update has been part of a group commit, which sets its outcome."""
        loop = asyncio.get_running_loop()
        done = loop.create_future()
        self._pending.append(_PendingWrite(update, done))
        if self._writer_task is None:
            self._writer_task = loop.create_task(self._write_pending())
        await done

    async def _write_pending(self) -> None:
        """Run group commits until nothing is pending. The beds in one commit share one fsync."""
        try:
            while self._pending:
                batch = self._next_batch()
                await self._commit(batch)
                if self._pending or len(batch) > 1:
                    await asyncio.sleep(_LINGER_S)
        finally:
            self._writer_task = None

    def _next_batch(self) -> list[_PendingWrite]:
        """Take the oldest pending write of each bed."""
        by_bed: dict[str, _PendingWrite] = {}
        deferred = []
        for write in self._pending:
            if write.update.bed in by_bed:
                deferred.append(write)
            else:
                by_bed[write.update.bed] = write
        self._pending = deferred
        return list(by_bed.values())

    async def _commit(self, batch: list[_PendingWrite]) -> None:
        updates = [write.update for write in batch]
        try:
            await asyncio.get_running_loop().run_in_executor(self._executor, self._producer.apply, updates)
        except Exception as error:
            for update in updates:
                update.outcome = error
        for write in batch:
            # The future is done already if its request was cancelled.
            if not write.done.done():
                write.done.set_result(None)


@dataclass(frozen=True)
class RetryingIngest:
    """Ingest with retries, for a feed whose sender cannot be told to try again.

    It outlasts a full backlog or a restart of Redis. After its timeout, it raises one of `TRANSIENT_ERRORS`.
    """

    ingest: Ingest
    client: redis.Redis
    timeout_s: float = 10

    async def take(self, bed: str, chunks: list[Chunk], *, simulated: bool, final: bool = False) -> list[IngestCounts]:
        """Call `Ingest.take`, and retry after transient errors."""
        deadline = time.monotonic() + self.timeout_s
        while True:
            try:
                return await self.ingest.take(bed, chunks, simulated=simulated, final=final)
            except TRANSIENT_ERRORS:
                if time.monotonic() >= deadline:
                    raise
            await asyncio.sleep(_RETRY_DELAY_S)

    async def take_batch(self, bed: str, chunks: list[Chunk], *, simulated: bool) -> IngestCounts:
        """Queue one batch of a file, and return its total counts.

        A file with many leads gives batches so short that they look like live data. They are throttled here, or they
        would crowd out the real live data.
        """
        if _span_us(chunks) <= MAX_LIVE_SPAN_US and sum(map(len, chunks)) > _MAX_UNTHROTTLED_VALUES:
            with suppress(redis.RedisError):
                await wait_until_caught_up(self.client, bed, _THROTTLE_TIMEOUT_S, recorder_too=True)
        return sum(await self.take(bed, chunks, simulated=simulated), IngestCounts())


async def wait_until_caught_up(client: redis.Redis, bed: str, timeout_s: float, *, recorder_too: bool = False) -> bool:
    """Wait until the bed's monitor worker has committed all that is queued now, and return whether it did in time.

    With `recorder_too`, also wait until the fitters and the recorder have only a short backlog.
    """
    partition = Partition.of(bed)
    deadline = time.monotonic() + timeout_s
    target_position = await run_sync(newest_queued_position, client, partition)

    def is_done() -> bool:
        is_committed = committed_position(client, partition) >= target_position
        return is_committed and (not recorder_too or has_short_downstream_backlog(client, partition))

    # No thread is held between polls, so that many backfills cannot use up the threads that live data needs.
    while not await run_sync(is_done):
        if time.monotonic() > deadline:
            return False
        await asyncio.sleep(_POLL_INTERVAL_S)
    return True


def is_in_future(chunk: Chunk, time_us: int) -> bool:
    """Return whether a chunk's last sample is more than `MAX_AHEAD_S` after the given time."""
    limit_us = time_us + MAX_AHEAD_S * SECOND_US
    return chunk.end_us > limit_us and chunk.cut(len(chunk) - 1).start_us > limit_us


def future_time_message(time_us: int) -> str:
    """Return the rest of a sentence whose subject is a value that lies too far in the future."""
    return (
        f"would lie over {MAX_AHEAD_S // 60} min in the future; here it is {to_iso(time_us)}. "
        "Check the sender's clock and zone"
    )


def late_values_message(count: int) -> str:
    """Return the warning for values that were dropped because they came late."""
    return (
        f"{count:,} values came late, and were not used: the bed has later data, or had no stay then. "
        "Send a stay's files oldest first, and another patient's old export to a bed of its own."
    )


def describe_transient_error(error: Exception) -> str:
    """Describe one of `TRANSIENT_ERRORS` in a sentence for the sender."""
    if isinstance(error, BacklogFullError):
        return "The workers are behind."
    if isinstance(error, redis.RedisError):
        return "Redis is not available."
    return "The database is not available."


def _span_us(chunks: list[Chunk]) -> int:
    return max(chunk.reached_us for chunk in chunks) - min(chunk.start_us for chunk in chunks)


def _sample_update(
    bed: str, chunks: list[Chunk], limit: BacklogLimit, *, simulated: bool, final: bool
) -> _SampleUpdate:
    """Build the ledger update that enters chunks."""
    return LedgerUpdate(bed, lambda ledger: ledger.ingest(chunks, now_us(), simulated=simulated, final=final), limit)


def _collect_counts(update: _SampleUpdate) -> list[IngestCounts]:
    """Return an applied update's counts and add them to the metrics, or raise its error."""
    counts_by_chunk = update.result()
    for outcome in ("accepted", "duplicate", "late"):
        increment("values", outcome, sum(getattr(counts, outcome) for counts in counts_by_chunk))
    return counts_by_chunk
