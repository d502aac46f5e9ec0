"""The consumer of the results stream: the recorder reads a batch, stores it, and then commits it.

A commit publishes the live events of each result exactly once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import redis

from neurobeat_streaming.transport.client import (
    BLOCK_MS,
    Partition,
    StreamEntry,
    entry_data,
    execute_pipeline,
    stream_entries,
)
from neurobeat_streaming.transport.live import LiveEvent, publish_command

MAX_BATCH_ENTRIES = 500
# An entry of a backfill makes thousands of rows, and a batch is stored in one transaction.
MAX_BATCH_BYTES = 2**19

_ID_PART_DIGITS = 16


@dataclass
class ResultBatch:
    """Consecutive entries of one partition's results stream, and the live events that storing them gave."""

    partition: Partition
    entries: list[StreamEntry]
    events: list[LiveEvent] = field(default_factory=list)


def read_results(client: redis.Redis, partition: Partition, max_entries: int = MAX_BATCH_ENTRIES) -> ResultBatch:
    """Read the oldest results, blocking for a short time if there are none.

    The batch has at most `MAX_BATCH_BYTES`, unless its only entry is larger.
    """
    entries = stream_entries(client.xread({partition.key("results"): "0"}, max_entries, BLOCK_MS))
    total_bytes = 0
    for index, (_, fields) in enumerate(entries):
        total_bytes += len(entry_data(fields))
        if total_bytes > MAX_BATCH_BYTES:
            return ResultBatch(partition, entries[: max(index, 1)])
    return ResultBatch(partition, entries)


def commit_results(client: redis.Redis, batches: Sequence[ResultBatch]) -> None:
    """Publish the live events of stored batches, and trim their entries from the streams.

    If a part of a batch was published before, only that part is trimmed, and the rest is read again.
    """
    last_ids = []
    publish_commands = []
    for batch in batches:
        first_id = _sortable_id(batch.entries[0])
        last_id = _sortable_id(batch.entries[-1])
        last_ids.append(last_id)
        publish_commands.append(publish_command(batch.events, str(batch.partition.number), first_id, last_id))
    published_ids = execute_pipeline(client, publish_commands)

    trim_commands = []
    for batch, last_id, published_id in zip(batches, last_ids, published_ids, strict=True):
        # Never trim past this batch: in a cluster, the position and the stream may not fail over together.
        done_id = min(published_id.decode(), last_id)
        time_ms, number = map(int, done_id.split("-"))
        trim_commands.append(("XTRIM", batch.partition.key("results"), "MINID", f"{time_ms}-{number + 1}"))
    execute_pipeline(client, trim_commands)


def _sortable_id(entry: StreamEntry) -> str:
    """Return an entry's id padded with zeros, so that ids compare correctly as text."""
    entry_id, _ = entry
    return "-".join(part.zfill(_ID_PART_DIGITS) for part in entry_id.decode().split("-"))
