"""The consumer of the samples stream, with its fenced commits and the monitors' checkpoints.

A monitor worker reads samples, and then commits its outputs, its state and its position atomically. Each commit carries
a fencing token, so a worker that has lost the partition cannot write.

Writing a monitor's whole state at every commit would cost more than the signal processing does. So a checkpoint is
written only now and then, and each commit appends its input to the stay's replay log. The checkpoint and the log
together give the state again. The log also holds the last half minute of raw waveforms, for display.
"""

import secrets
from dataclasses import dataclass, field
from typing import Any

import redis

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.codec import load, saved
from neurobeat_streaming.core.stays.stay import StayUpdate
from neurobeat_streaming.transport.client import (
    BLOCK_MS,
    Partition,
    StreamEntry,
    entry_data,
    eval_command,
    execute,
    sequence_number,
    stream_entries,
)
from neurobeat_streaming.transport.dead_letters import DEAD_LETTER_FUNCTION_LUA, DeadLetter

MAX_BATCH_ENTRIES = 200
# How much raw waveform a replay log keeps after a checkpoint.
RECENT_WAVEFORM_S = 30
# How long the replay log of a silent bed is kept after its last checkpoint.
REPLAY_LOG_TTL_S = 300

# The first keys of the commit script. The replay logs that a commit uses follow them.
_COMMIT_KEYS = ("counters", "samples", "states", "unsaved", "jobs", "results", "set_aside")

_ACQUIRE_LUA = "#!lua flags=allow-oom\nredis.call('HSET', KEYS[1], 'owner', ARGV[1])"
_READ_CHECKPOINT_LUA = """
local states, replay_counts, replay_log = unpack(KEYS)
local state = redis.call('HGET', states, ARGV[1]) or ''
local count = tonumber(redis.call('HGET', replay_counts, ARGV[1]) or 0)
return {state, count > 0 and redis.call('LRANGE', replay_log, -count, -1) or {}}
"""
# Returns 1, or 0 if the commit is fenced off. ARGV has five values, and then the operations of a `Commit`.
#
# `timestamp` is that of the last entry consumed, or empty if there was none. It is checked because a replica that took
# over may lack the entries that were read, and may have given their numbers to others.
#
# The script is allowed on a server that is out of memory, because only the workers can free some.
_COMMIT_LUA = f"""#!lua flags=allow-oom
{DEAD_LETTER_FUNCTION_LUA}
local counters, samples, states, replay_counts, jobs, results, dead_letters = unpack(KEYS, 1, 7)
local fencing_token, old_position, new_position, timestamp, bytes_change = unpack(ARGV, 1, 5)
if redis.call('HGET', counters, 'owner') ~= fencing_token
    or (redis.call('HGET', counters, 'position') or '0') ~= old_position then
  return 0
end
if timestamp ~= '' then
  local last = redis.call('XRANGE', samples, '0-' .. new_position, '0-' .. new_position)[1]
  if not last or last[2][2] .. (last[2][4] or '') ~= timestamp then return 0 end
end
local now = redis.call('TIME')[1]
local index = 6
local function next_args(count)
  index = index + count
  return unpack(ARGV, index - count, index - 1)
end
while index <= #ARGV do
  local operation = next_args(1)
  if operation == 'result' then
    redis.call('XADD', results, '*', 'at', now, 'data', (next_args(1)))
  elseif operation == 'job' then
    redis.call('XADD', jobs, '0-*', 'at', now, 'data', (next_args(1)))
  elseif operation == 'dead_letter' then
    add_dead_letter(dead_letters, next_args(5))
  else
    local name, key_index = next_args(2)
    local replay_log = KEYS[tonumber(key_index)]
    if operation == 'log' then
      redis.call('RPUSH', replay_log, (next_args(1)))
      if redis.call('HINCRBY', replay_counts, name, 1) == 1 then redis.call('PERSIST', replay_log) end
    elseif operation == 'checkpoint' then
      local state, kept_entries = next_args(2)
      redis.call('HSET', states, name, state)
      redis.call('HDEL', replay_counts, name)
      redis.call('LTRIM', replay_log, -kept_entries, -1)
      redis.call('EXPIRE', replay_log, {REPLAY_LOG_TTL_S})
    else
      redis.call('HDEL', states, name)
      redis.call('HDEL', replay_counts, name)
      redis.call('DEL', replay_log)
    end
  end
end
if timestamp ~= '' then
  redis.call('HSET', counters, 'position', new_position)
  redis.call('HINCRBY', counters, 'sample_bytes', bytes_change)
  redis.call('XTRIM', samples, 'MINID', string.format('0-%.0f', new_position + 1))
end
return 1
"""


class OwnershipLostError(Exception):
    """A commit was fenced off, and nothing was written.

    Another worker has taken the partition, or Redis has lost recent writes.
    """


@saved(name="Checkpoint")
@dataclass(frozen=True)
class Checkpoint:
    """All that is needed to restore one stay's monitor."""

    # The encoded monitor as last written. Empty if it was never written.
    state: bytes
    # The entries to replay, which the monitor has taken since then.
    entries: list[bytes]


@dataclass
class Commit:
    """The operations of one atomic commit, in order. Each `name` comes from `state_field`."""

    # Each operation's name and then its values, as the commit script reads them.
    arguments: list[bytes | str | int] = field(default_factory=list)
    # For each monitor's name, the index of its replay log in the script's KEYS.
    key_indices: dict[str, int] = field(default_factory=dict)

    def add_result(self, result: bytes) -> None:
        """Queue an encoded result for the recorder."""
        self.arguments += ["result", result]

    def add_job(self, job: bytes) -> None:
        """Queue an encoded job for the fitters."""
        self.arguments += ["job", job]

    def add_dead_letter(self, failure: DeadLetter, entry: bytes) -> None:
        """Move an entry to the dead-letter queue."""
        self.arguments += ["dead_letter", *failure.script_arguments(entry)]

    def log_input(self, name: str, entry: bytes) -> None:
        """Append an entry to a replay log. Unless a checkpoint follows, it is replayed when the monitor is restored."""
        self.arguments += ["log", name, self._key_index(name), entry]

    def write_checkpoint(self, name: str, state: bytes, kept_entries: int) -> None:
        """Write a monitor's state, and trim its replay log to the newest entries, which are kept for display."""
        self.arguments += ["checkpoint", name, self._key_index(name), state, max(kept_entries, 1)]

    def delete_state(self, name: str) -> None:
        """Delete a monitor's state and its replay log."""
        self.arguments += ["delete", name, self._key_index(name)]

    def savepoint(self) -> int:
        """Return a position that `roll_back` can return to."""
        return len(self.arguments)

    def roll_back(self, savepoint: int) -> None:
        """Drop the operations that were added after a savepoint."""
        del self.arguments[savepoint:]

    def _key_index(self, name: str) -> int:
        # Lua counts from 1.
        return self.key_indices.setdefault(name, len(_COMMIT_KEYS) + len(self.key_indices) + 1)


class SampleConsumer:
    """The only consumer of a partition's samples. Making one sets a new fencing token, which ousts the former owner."""

    def __init__(self, client: redis.Redis, partition: Partition) -> None:
        self._client = client
        self._partition = partition
        self._fencing_token = secrets.token_hex(8)
        execute(client, eval_command(_ACQUIRE_LUA, [partition.key("counters")], self._fencing_token))
        self._position = committed_position(client, partition)

    def read(self) -> list[StreamEntry]:
        """Read the oldest uncommitted entries, blocking for a short time if there are none."""
        # A commit trims what it consumed, so the read starts at 0. That also works if the server came back empty.
        reply = self._client.xread({self._partition.key("samples"): "0"}, MAX_BATCH_ENTRIES, BLOCK_MS)
        return stream_entries(reply)

    def commit(self, consumed: list[StreamEntry], commit: Commit) -> None:
        """Apply a commit and move past the consumed entries atomically, or raise `OwnershipLostError`."""
        position = self._position
        timestamp = b""
        if consumed:
            last_id, last_fields = consumed[-1]
            position = sequence_number(last_id)
            # The first two fields are the seconds and the microseconds at which the entry was queued.
            timestamp = b"".join(list(last_fields.values())[:2])
        consumed_bytes = sum(len(entry_data(fields)) for _, fields in consumed)

        keys = [*self._partition.keys(*_COMMIT_KEYS), *map(self._partition.replay_log_key, commit.key_indices)]
        header = self._fencing_token, self._position, position, timestamp, -consumed_bytes
        if not execute(self._client, eval_command(_COMMIT_LUA, keys, *header, *commit.arguments)):
            raise OwnershipLostError
        self._position = position


def committed_position(client: redis.Redis, partition: Partition) -> int:
    """Return the number of the last sample entry that the partition's monitor worker has committed."""
    position: Any = client.hget(partition.key("counters"), "position")
    return int(position or 0)


def read_checkpoint(client: redis.Redis, partition: Partition, name: str) -> Checkpoint:
    """Read a monitor's state and the entries to replay, atomically."""
    keys = [*partition.keys("states", "unsaved"), partition.replay_log_key(name)]
    state, entries = execute(client, eval_command(_READ_CHECKPOINT_LUA, keys, name))
    return Checkpoint(state, entries)


def names_needing_replay(client: redis.Redis, partition: Partition) -> list[str]:
    """Return the names of the monitors that have taken input since their last checkpoint."""
    names: Any = client.hkeys(partition.key("unsaved"))
    return [name.decode() for name in names]


def recent_updates(client: redis.Redis, partition: Partition, name: str, since_s: float) -> list[StayUpdate]:
    """Read enough of a replay log to cover `since_s` seconds before its newest sample, oldest update first."""
    # Start with the guess that an entry holds one second.
    count = round(since_s) + 2
    while True:
        entries: Any = client.lrange(partition.replay_log_key(name), -count, -1)
        updates: list[StayUpdate] = [update for entry in entries for update in load(entry) if update.chunks]
        ends_us = [max(chunk.reached_us for chunk in update.chunks) for update in updates]
        is_whole_log = len(entries) < count
        if is_whole_log or (ends_us and max(ends_us) - ends_us[0] >= since_s * SECOND_US):
            return updates
        count *= 4
