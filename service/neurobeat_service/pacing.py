"""Waiting for a partition's workers."""

import asyncio
import time

import redis
from anyio.to_thread import run_sync

from neurobeat_streaming.transport.backlog import has_little_to_record, samples_ahead
from neurobeat_streaming.transport.keys import Partition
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
