"""Waiting for a partition's workers.

The one way in for samples, whichever feed brought them.

Hands samples to ingest for a feed whose sender cannot simply be told to try again.
"""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

import anyio.to_thread
import redis
from anyio.to_thread import run_sync
from sqlalchemy.exc import DBAPIError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from neurobeat_service.times import now_us, to_iso
from neurobeat_streaming.core.chunks import SECOND_US, Chunk, split_by_time
from neurobeat_streaming.core.stays.ledger import IngestCounts
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.transport.client import Partition
from neurobeat_streaming.transport.health import has_little_to_record, increment, samples_ahead
from neurobeat_streaming.transport.producer import (
    BACKFILL_ROOM,
    LIVE_LIMIT,
    BacklogFullError,
    BacklogLimit,
    SampleProducer,
    Update,
)
from neurobeat_streaming.transport.samples import committed_position

_POLL_S = 0.01


async def caught_up(client: redis.Redis, bed: str, timeout_s: float, *, recorder_too: bool = False) -> bool:
    """Wait until the bed's monitor has committed all that was queued for it, and return whether it did in time."""
    partition, deadline = Partition.of(bed), time.monotonic() + timeout_s
    number = await run_sync(samples_ahead, client, partition)

    def is_done() -> bool:
        is_committed = committed_position(client, partition) >= number
        return is_committed and (not recorder_too or has_little_to_record(client, partition))

    # No thread is held meanwhile, so that many backfills cannot starve the live posts of them.
    while not await run_sync(is_done):
        if time.monotonic() > deadline:
            return False
        await asyncio.sleep(_POLL_S)
    return True


LONGEST_LIVE_US = 120 * SECOND_US
STRETCH_US = 1800 * SECOND_US
MAX_AHEAD_S = 15 * 60
_PATIENCE_S = 3
_GATHERING_S = 0.02

_Waiting = tuple[Update[list[IngestCounts]], asyncio.Future[None]]


class Ingest:
    def __init__(self, client: redis.Redis, intake: SampleProducer, *, is_demo: bool) -> None:
        self._client, self._intake, self._is_demo = client, intake, is_demo
        self._waiting: list[_Waiting] = []
        self._writing: asyncio.Task[None] | None = None
        # Its own thread, so that slow queries never leave live data without one.
        self._thread = ThreadPoolExecutor(1, "ingest")

    async def take(
        self, bed: str, chunks: list[Chunk], *, simulated: bool = False, final: bool = False
    ) -> list[IngestCounts]:
        """Return a tally for each chunk, once all are on disk. No chunk may be empty.

        After a BacklogFullError or a RedisError, give the same chunks again. After a StayConflictError that is futile.
        """
        self._check(chunks, simulated)
        flags = {"simulated": simulated, "final": final}
        starts, ends = [chunk.start_us for chunk in chunks], [chunk.reached_us for chunk in chunks]
        if not chunks or max(ends) - min(starts) <= LONGEST_LIVE_US:
            await self._take_live(update := _entering(bed, chunks, LIVE_LIMIT, flags))
            return _counted(update)
        # A trial on a copy, so that a conflict is found before the first stretch is stored.
        (await anyio.to_thread.run_sync(self._intake.ledger, bed)).enter(chunks, now_us(), **flags)
        return await self._take_backfill(bed, chunks, flags)

    def _check(self, chunks: list[Chunk], simulated: bool) -> None:
        if self._is_demo and not simulated:
            raise StayConflictError(
                "This is the demo, which takes only simulated data. Use `neurobeat serve` for real data."
            )
        for chunk in chunks:
            if is_ahead(chunk, now_us()):
                raise StayConflictError(f"The last value of {chunk.channel} {ahead_message(now_us())}.")

    async def _take_backfill(self, bed: str, chunks: list[Chunk], flags: dict[str, bool]) -> list[IngestCounts]:
        """A stretch at a time, each once the workers are free, so that other beds' alerts pass in between."""
        tallies, stretches, is_paced = [IngestCounts()] * len(chunks), split_by_time(chunks, STRETCH_US), True
        for stretch in stretches:
            # Workers that are down hold up no alert, so the rest may as well queue.
            is_paced = is_paced and await caught_up(self._client, bed, _PATIENCE_S, recorder_too=True)
            own = flags | {"final": flags["final"] and stretch is stretches[-1]}
            update = _entering(bed, list(stretch.values()), BACKFILL_ROOM, own)
            await anyio.to_thread.run_sync(self._intake.apply, [update])
            for index, tally in zip(stretch, _counted(update), strict=True):
                tallies[index] += tally
        return tallies

    async def _take_live(self, update: Update[list[IngestCounts]]) -> None:
        loop = asyncio.get_running_loop()
        self._waiting.append((update, done := loop.create_future()))
        if self._writing is None:
            self._writing = loop.create_task(self._write_waiting())
        await done

    async def _write_waiting(self) -> None:
        """The beds that are waiting share one wait for the disk."""
        try:
            while self._waiting:
                batch = self._next_batch()
                await self._write(batch)
                if self._waiting or len(batch) > 1:
                    await asyncio.sleep(_GATHERING_S)
        finally:
            self._writing = None

    def _next_batch(self) -> list[_Waiting]:
        by_bed: dict[str, _Waiting] = {}
        self._waiting = [item for item in self._waiting if by_bed.setdefault(item[0].bed, item) is not item]
        return list(by_bed.values())

    async def _write(self, batch: list[_Waiting]) -> None:
        updates = [update for update, _ in batch]
        try:
            await asyncio.get_running_loop().run_in_executor(self._thread, self._intake.apply, updates)
        except Exception as error:
            for update in updates:
                update.outcome = error
        for _, done in batch:
            if not done.done():
                done.set_result(None)


def _entering(bed: str, chunks: list[Chunk], room: BacklogLimit, flags: dict[str, bool]) -> Update[list[IngestCounts]]:
    return Update(bed, lambda ledger: ledger.enter(chunks, now_us(), **flags), room)


def _counted(update: Update[list[IngestCounts]]) -> list[IngestCounts]:
    tallies = update.result()
    for outcome in ("accepted", "duplicate", "late"):
        increment("values", outcome, sum(getattr(tally, outcome) for tally in tallies))
    return tallies


def is_ahead(chunk: Chunk, time_us: int) -> bool:
    limit_us = time_us + MAX_AHEAD_S * SECOND_US
    return chunk.end_us > limit_us and chunk.cut(len(chunk) - 1).start_us > limit_us


def ahead_message(time_us: int) -> str:
    limit = f"over {MAX_AHEAD_S // 60} min in the future; here it is {to_iso(time_us)}"
    return f"would lie {limit}. Check the sender's clock and zone"


TRANSIENT_ERRORS = (BacklogFullError, redis.RedisError, DBAPIError, PoolTimeoutError)

_PAUSE_S = 0.25
_PACING_S = 3
_BULKY_VALUES = 50_000


@dataclass(frozen=True)
class RetryingIngest:
    """Waits out a full backlog or a restart of Redis, and raises one of PASSING once its patience is over."""

    ingest: Ingest
    client: redis.Redis
    patience_s: float = 10

    async def take(self, bed: str, chunks: list[Chunk], *, simulated: bool, final: bool = False) -> list[IngestCounts]:
        deadline = time.monotonic() + self.patience_s
        while True:
            try:
                return await self.ingest.take(bed, chunks, simulated=simulated, final=final)
            except TRANSIENT_ERRORS:
                if time.monotonic() >= deadline:
                    raise
            await asyncio.sleep(_PAUSE_S)

    async def take_batch(self, bed: str, chunks: list[Chunk], *, simulated: bool) -> IngestCounts:
        """A file with many leads gives batches so short that they would pass for live data, and crowd it out."""
        span_us = max(chunk.reached_us for chunk in chunks) - min(chunk.start_us for chunk in chunks)
        if span_us <= LONGEST_LIVE_US and sum(map(len, chunks)) > _BULKY_VALUES:
            with suppress(redis.RedisError):
                await caught_up(self.client, bed, _PACING_S, recorder_too=True)
        return sum(await self.take(bed, chunks, simulated=simulated), IngestCounts())


def cause_of(error: Exception) -> str:
    if isinstance(error, BacklogFullError):
        return "The workers are behind."
    return f"{'Redis' if isinstance(error, redis.RedisError) else 'The database'} is not available."


def late_message(count: int) -> str:
    return (
        f"{count:,} values came late, and were not used: the bed has later data, or had no stay then. "
        "Send a stay's files oldest first, and another patient's old export to a bed of its own."
    )
