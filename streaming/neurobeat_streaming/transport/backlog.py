"""How much work is waiting, over all partitions."""

from dataclasses import dataclass

import redis

from neurobeat_streaming.transport.keys import ALL_PARTITIONS


@dataclass(frozen=True)
class Backlog:
    """Entries on each stream. Those set aside made a monitor fail, and wait for a person."""

    samples: int
    jobs: int
    results: int
    set_aside: int


def read_backlog(client: redis.Redis) -> Backlog:
    pipeline = client.pipeline(transaction=False)
    for partition in ALL_PARTITIONS:
        for key in partition.keys("samples", "jobs", "results", "set_aside"):
            pipeline.xlen(key)
    lengths = pipeline.execute()
    return Backlog(*(sum(lengths[stream::4]) for stream in range(4)))
