"""A monitor's saved state, and the raw waveforms of its last half minute.

Writing the whole state at every commit would cost more than the signal code does. So it is written now and then, and
between those times a commit adds its input to the stay's `recent` list: state and input together give the state again.
"""

from dataclasses import dataclass
from typing import Any

import redis

from neurobeat_streaming.core.saving import load, saved
from neurobeat_streaming.core.stays.stay import Delivery
from neurobeat_streaming.transport.connection import script, send
from neurobeat_streaming.transport.keys import Partition

RECENT_S = 30
# How long the waveforms of a silent bed stay.
EXPIRY_S = 300

_READ = """
local states, unsaved, recent = unpack(KEYS)
local count = tonumber(redis.call('HGET', unsaved, ARGV[1]) or 0)
return {redis.call('HGET', states, ARGV[1]) or '', count > 0 and redis.call('LRANGE', recent, -count, -1) or {}}
"""


@saved(name="Checkpoint")
@dataclass(frozen=True)
class Checkpoint:
    """A monitor as last written, if ever, and the entries that it has taken since."""

    state: bytes
    entries: list[bytes]


def read_checkpoint(client: redis.Redis, partition: Partition, name: str) -> Checkpoint:
    return Checkpoint(
        *send(client, script(_READ, [*partition.keys("states", "unsaved"), partition.recent(name)], name))
    )


def unsaved_names(client: redis.Redis, partition: Partition) -> list[str]:
    names: Any = client.hkeys(partition.key("unsaved"))
    return [name.decode() for name in names]


def recent_deliveries(client: redis.Redis, partition: Partition, name: str, since_s: float) -> list[Delivery]:
    """Oldest first, and enough of them to cover so many seconds before the newest sample."""
    count = round(since_s) + 2
    while True:
        entries: Any = client.lrange(partition.recent(name), -count, -1)
        found: list[Delivery] = [delivery for entry in entries for delivery in load(entry) if delivery.chunks]
        ends_us = [max(chunk.reached_us for chunk in delivery.chunks) for delivery in found]
        if len(entries) < count or (ends_us and max(ends_us) - ends_us[0] >= since_s * 1e6):
            return found
        count *= 4
