"""Administration of the data in Redis: snapshots for backups, and purging after a stay is erased.

A snapshot has a format of its own, because the dump files of Redis and Valkey are not portable between them.
"""

import time
from dataclasses import dataclass
from typing import Any

import redis

from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.transport.client import (
    ALL_PARTITIONS,
    LIVE_STREAM_KEY,
    Partition,
    RedisCommand,
    entry_data,
    eval_command,
    execute,
    execute_pipeline,
    node_clients,
    pairs_to_dict,
    sequence_number,
)
from neurobeat_streaming.transport.dead_letters import newest_dead_letters

_HASHES = ("ledgers", "states", "finished", "counters", "unsaved")
_STREAMS = ("samples", "jobs", "results", "set_aside")
_AOF_REWRITE_TIMEOUT_S = 5
_AOF_REWRITE_RETRY_S = 0.05

# One script, so that the snapshot is atomic. KEYS are _HASHES and then _STREAMS. ARGV[1] is the prefix of the replay
# logs, which need not be in KEYS because they lie in the same cluster slot.
_SNAPSHOT_LUA = """
local contents = {}
for i = 1, 4 do contents[i] = redis.call('HGETALL', KEYS[i]) end
local replay_logs = redis.call('HGETALL', KEYS[5])
for i = 1, #replay_logs, 2 do
  local name, count = replay_logs[i], replay_logs[i + 1]
  replay_logs[i + 1] = redis.call('LRANGE', ARGV[1] .. name, -count, -1)
end
contents[5] = replay_logs
for i = 6, 9 do contents[i] = redis.call('XRANGE', KEYS[i], '-', '+') end
return contents
"""


@saved(name="Snapshot")
@dataclass(frozen=True)
class Snapshot:
    """The content of one partition at one moment. The fields are named after the partition's keys."""

    ledgers: dict[bytes, bytes]
    states: dict[bytes, bytes]
    finished: dict[bytes, bytes]
    # The number of the last job whose fit has gone to the results stream.
    fits_passed_on: int
    # The entries that each monitor has taken since its checkpoint.
    unsaved: dict[bytes, list[bytes]]
    # Each stream is a list of [id, alternating field names and values].
    samples: list[Any]
    jobs: list[Any]
    results: list[Any]
    # The dead letters.
    set_aside: list[Any]


def take_snapshot(client: redis.Redis, partition: Partition) -> Snapshot:
    """Read the whole content of a partition atomically."""
    keys = partition.keys(*_HASHES, *_STREAMS)
    contents = execute(client, eval_command(_SNAPSHOT_LUA, keys, partition.replay_log_key("")))
    ledgers, states, finished, counters, replay_logs = map(pairs_to_dict, contents[: len(_HASHES)])
    streams = contents[len(_HASHES) :]
    last_released = int(counters.get(b"fits_passed_on", 0))
    return Snapshot(ledgers, states, finished, last_released, replay_logs, *streams)


def restore_snapshot(client: redis.Redis, partition: Partition, snapshot: Snapshot) -> None:
    """Replace the content of a partition with a snapshot. No worker may be running."""
    key = partition.key
    commands: list[RedisCommand] = [("DEL", key(name)) for name in (*_HASHES, *_STREAMS)]
    for name in ("ledgers", "states", "finished"):
        commands += [("HSET", key(name), field, value) for field, value in getattr(snapshot, name).items()]

    for state_name, entries in snapshot.unsaved.items():
        replay_log = partition.replay_log_key(state_name.decode())
        commands.append(("DEL", replay_log))
        commands += [("RPUSH", replay_log, entry) for entry in entries]
        commands.append(("HSET", key("unsaved"), state_name, len(entries)))

    for number, (_, fields) in enumerate(snapshot.samples, 1):
        commands.append(("XADD", key("samples"), f"0-{number}", *fields))
    commands += [("XADD", key("results"), "*", *fields) for _, fields in snapshot.results]
    commands += [("XADD", key("set_aside"), entry_id, *fields) for entry_id, fields in snapshot.set_aside]

    sample_bytes = sum(len(entry_data(pairs_to_dict(fields))) for _, fields in snapshot.samples)
    commands.append(("HSET", key("counters"), "sample_bytes", sample_bytes, "fits_passed_on", snapshot.fits_passed_on))
    commands += _restore_jobs_commands(key("jobs"), snapshot)
    execute_pipeline(client, commands)


def has_ledgers(client: redis.Redis) -> bool:
    """Return whether Redis holds the ledger of any bed."""
    return any(execute_pipeline(client, [("HLEN", partition.key("ledgers")) for partition in ALL_PARTITIONS]))


def purge_stays(client: redis.Redis, stay_ids: list[str]) -> None:
    """Remove erased stays from the dead-letter queues, the live stream and the append-only files.

    The monitor worker deletes their checkpoints itself.
    """
    for entry in newest_dead_letters(client):
        if entry.failure.stay in stay_ids:
            client.xdel(entry.partition.key("set_aside"), entry.id)
    # Drop all live events, since a gap would invalidate every subscriber's cursor anyway.
    client.xtrim(LIVE_STREAM_KEY, 0, approximate=False)
    for node in node_clients(client):
        _rewrite_aof(node)


def _restore_jobs_commands(key: str, snapshot: Snapshot) -> list[RedisCommand]:
    """Build the commands that restore the jobs stream with its numbering.

    Fits are released in the order of their job numbers, so the next job must follow the last one that ever existed.
    """
    commands: list[RedisCommand] = [("XADD", key, entry_id, *fields) for entry_id, fields in snapshot.jobs]
    last_finished = max([snapshot.fits_passed_on, *map(int, snapshot.finished)])
    last_queued = sequence_number(snapshot.jobs[-1][0]) if snapshot.jobs else 0
    if last_finished > last_queued:
        # Adding and deleting an entry moves the stream's last id.
        entry_id = f"0-{last_finished}"
        commands += [("XADD", key, entry_id, "at", 0), ("XDEL", key, entry_id)]
    return commands


def _rewrite_aof(node: redis.Redis) -> None:
    """Start a rewrite of the append-only file, which keeps old writes until then. A hosted Redis may refuse."""
    deadline = time.monotonic() + _AOF_REWRITE_TIMEOUT_S
    while True:
        try:
            node.bgrewriteaof()
            return
        except redis.ResponseError as error:
            # A rewrite that is in progress writes the data as it was when it began, so another one is needed.
            if "in progress" not in str(error) or time.monotonic() > deadline:
                return
        time.sleep(_AOF_REWRITE_RETRY_S)
