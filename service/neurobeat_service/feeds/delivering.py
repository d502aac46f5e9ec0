"""Hands samples to ingest for a feed whose sender cannot simply be told to try again."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass

import redis
from sqlalchemy.exc import DBAPIError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from neurobeat_service.ingesting import LONGEST_LIVE_US, Ingest
from neurobeat_service.pacing import caught_up
from neurobeat_streaming.core.chunks import Chunk
from neurobeat_streaming.core.stays.coverage import Tally
from neurobeat_streaming.transport.intake import BacklogFullError

PASSING = (BacklogFullError, redis.RedisError, DBAPIError, PoolTimeoutError)

_PAUSE_S = 0.25
_PACING_S = 3
_BULKY_VALUES = 50_000


@dataclass(frozen=True)
class Courier:
    """Waits out a full backlog or a restart of Redis, and raises one of PASSING once its patience is over."""

    ingest: Ingest
    client: redis.Redis
    patience_s: float = 10

    async def take(self, bed: str, chunks: list[Chunk], *, simulated: bool, final: bool = False) -> list[Tally]:
        deadline = time.monotonic() + self.patience_s
        while True:
            try:
                return await self.ingest.take(bed, chunks, simulated=simulated, final=final)
            except PASSING:
                if time.monotonic() >= deadline:
                    raise
            await asyncio.sleep(_PAUSE_S)

    async def take_batch(self, bed: str, chunks: list[Chunk], *, simulated: bool) -> Tally:
        """A file with many leads gives batches so short that they would pass for live data, and crowd it out."""
        span_us = max(chunk.reached_us for chunk in chunks) - min(chunk.start_us for chunk in chunks)
        if span_us <= LONGEST_LIVE_US and sum(map(len, chunks)) > _BULKY_VALUES:
            with suppress(redis.RedisError):
                await caught_up(self.client, bed, _PACING_S, recorder_too=True)
        return sum(await self.take(bed, chunks, simulated=simulated), Tally())


def cause_of(error: Exception) -> str:
    if isinstance(error, BacklogFullError):
        return "The workers are behind."
    return f"{'Redis' if isinstance(error, redis.RedisError) else 'The database'} is not available."


def late_message(count: int) -> str:
    return (
        f"{count:,} values came late, and were not used: the bed has later data, or had no stay then. "
        "Send a stay's files oldest first, and another patient's old export to a bed of its own."
    )
