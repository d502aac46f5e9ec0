"""Entries that made a worker fail. They are kept for a person to look at, and the others go on."""

from dataclasses import dataclass
from typing import Any

import redis

from neurobeat_streaming.transport.client import ALL_PARTITIONS, Partition, script, send, send_all

KEPT = 200
# Of each entry. A backfill's have megabytes, and nothing but newer ones clears them away.
KEPT_BYTES = 2**18

SET_ASIDE = f"""
local function put_aside(set_aside, role, bed, stay, cause, data)
  redis.call('XADD', set_aside, 'MAXLEN', {KEPT}, '*',
    'role', role, 'bed', bed, 'stay', stay, 'cause', cause, 'data', data)
end
"""
_ADD = f"#!lua flags=allow-oom{SET_ASIDE}put_aside(KEYS[1], unpack(ARGV))"
# In Lua, so that the data does not cross the wire.
_NEWEST = """
local found = {}
for i, entry in ipairs(redis.call('XREVRANGE', KEYS[1], '+', ARGV[1], 'COUNT', ARGV[2])) do
  found[i] = {entry[1], entry[2][2], entry[2][4], entry[2][6], entry[2][8]}
end
return found
"""


@dataclass(frozen=True)
class DeadLetter:
    """`bed` and `stay` are empty where the entry could not even be decoded."""

    role: str
    bed: str
    stay: str
    cause: str

    def arguments(self, data: bytes) -> list[bytes | str]:
        return [self.role, self.bed, self.stay, self.cause, data[:KEPT_BYTES]]


@dataclass(frozen=True)
class DeadLetterEntry:
    partition: Partition
    id: str
    failure: DeadLetter

    @property
    def time_us(self) -> int:
        return int(self.id.partition("-")[0]) * 1000


def dead_letter(client: redis.Redis, partition: Partition, failure: DeadLetter, data: bytes) -> None:
    send(client, script(_ADD, [partition.key("set_aside")], *failure.arguments(data)))


def newest_dead_letters(client: redis.Redis, since_us: int = 0, most_each: int = KEPT) -> list[DeadLetterEntry]:
    reads = [script(_NEWEST, [item.key("set_aside")], since_us // 1000, most_each) for item in ALL_PARTITIONS]
    replies: list[Any] = send_all(client, reads)
    found = [
        DeadLetterEntry(partition, entry_id.decode(), DeadLetter(*(field.decode() for field in fields)))
        for partition, reply in zip(ALL_PARTITIONS, replies, strict=True)
        for entry_id, *fields in reply
    ]
    return sorted(found, key=lambda item: -item.time_us)
