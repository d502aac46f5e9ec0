"""The dead-letter queue: entries that made a worker fail, kept for a person to inspect while the others go on.

Each partition has its own queue, which is the stream `set_aside`.
"""

from dataclasses import dataclass

import redis

from neurobeat_streaming.transport.client import ALL_PARTITIONS, Partition, eval_command, execute, execute_pipeline

# In each partition.
MAX_DEAD_LETTERS = 200
# Longer data is truncated. A backfill's entry has megabytes, and only newer dead letters push it out.
MAX_DATA_BYTES = 2**18

# A Lua function, which the monitor's commit script includes too.
DEAD_LETTER_FUNCTION_LUA = f"""
local function add_dead_letter(dead_letters, role, bed, stay, cause, data)
  redis.call('XADD', dead_letters, 'MAXLEN', {MAX_DEAD_LETTERS}, '*',
    'role', role, 'bed', bed, 'stay', stay, 'cause', cause, 'data', data)
end
"""
_ADD_LUA = f"#!lua flags=allow-oom{DEAD_LETTER_FUNCTION_LUA}add_dead_letter(KEYS[1], unpack(ARGV))"
# Returns the id, role, bed, stay and cause of each entry. It is a script so that the data is not sent to the client.
_LIST_LUA = """
local summaries = {}
for i, entry in ipairs(redis.call('XREVRANGE', KEYS[1], '+', ARGV[1], 'COUNT', ARGV[2])) do
  local id, fields = entry[1], entry[2]
  summaries[i] = {id, fields[2], fields[4], fields[6], fields[8]}
end
return summaries
"""


@dataclass(frozen=True)
class DeadLetter:
    """Which worker failed on an entry, and why."""

    role: str
    # The bed and the stay are empty if the entry could not be decoded.
    bed: str
    stay: str
    cause: str

    def script_arguments(self, data: bytes) -> list[bytes | str]:
        """Return the arguments that follow the key in a call of the Lua function `add_dead_letter`."""
        return [self.role, self.bed, self.stay, self.cause, data[:MAX_DATA_BYTES]]


@dataclass(frozen=True)
class DeadLetterEntry:
    """A dead letter with its place in a partition's queue."""

    partition: Partition
    id: str
    failure: DeadLetter

    @property
    def time_us(self) -> int:
        """When the entry was added, by the Redis server's clock."""
        time_ms = int(self.id.partition("-")[0])
        return time_ms * 1000


def add_dead_letter(client: redis.Redis, partition: Partition, failure: DeadLetter, data: bytes) -> None:
    """Add an entry's data to the partition's dead-letter queue."""
    execute(client, eval_command(_ADD_LUA, [partition.key("set_aside")], *failure.script_arguments(data)))


def newest_dead_letters(
    client: redis.Redis, since_us: int = 0, max_per_partition: int = MAX_DEAD_LETTERS
) -> list[DeadLetterEntry]:
    """List the dead letters since a time, newest first, up to a given number from each partition."""
    since_ms = since_us // 1000
    commands = [
        eval_command(_LIST_LUA, [partition.key("set_aside")], since_ms, max_per_partition)
        for partition in ALL_PARTITIONS
    ]
    entries = []
    for partition, reply in zip(ALL_PARTITIONS, execute_pipeline(client, commands), strict=True):
        for entry_id, *fields in reply:
            failure = DeadLetter(*(field.decode() for field in fields))
            entries.append(DeadLetterEntry(partition, entry_id.decode(), failure))
    return sorted(entries, key=lambda entry: -entry.time_us)
