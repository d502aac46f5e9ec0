"""The recorder's side of the partitions: read results, and announce each exactly once after it is stored."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import redis

from neurobeat_streaming.transport.client import BLOCK_MS, Entry, Partition, entries, send_all
from neurobeat_streaming.transport.live import LiveEvent, announcing

BATCH = 500
# An entry of a backfill makes thousands of rows, and a batch is stored in one transaction.
MOST_BYTES = 2**19


@dataclass
class Batch:
    partition: Partition
    entries: list[Entry]
    announcements: list[LiveEvent] = field(default_factory=list)


def read_results(client: redis.Redis, partition: Partition, most: int = BATCH) -> Batch:
    found = entries(client.xread({partition.key("results"): "0"}, most, BLOCK_MS))
    sizes = accumulate(len(fields.get(b"data", b"")) for _, fields in found)
    return Batch(partition, found[: max(sum(size <= MOST_BYTES for size in sizes), 1)])


def commit_results(client: redis.Redis, batches: Sequence[Batch]) -> None:
    """Announce batches that are stored, and drop them. Of one that was announced in part, the rest is read again."""
    commands = [
        announcing(item.announcements, str(item.partition.number), *(_sortable(item.entries[at][0]) for at in (0, -1)))
        for item in batches
    ]
    trims = []
    for batch, announced in zip(batches, send_all(client, commands), strict=True):
        # Never past what we have just stored: in a cluster the position and the stream may not fail together.
        time_ms, number = map(int, min(announced.decode(), _sortable(batch.entries[-1][0])).split("-"))
        trims.append(("XTRIM", batch.partition.key("results"), "MINID", f"{time_ms}-{number + 1}"))
    send_all(client, trims)


def _sortable(entry_id: bytes) -> str:
    return "-".join(part.zfill(16) for part in entry_id.decode().split("-"))
