"""A partition's content, in a form that any Redis or Valkey can take back. Their own dumps are not portable.

Clears what Redis still holds of an erased stay, beyond its monitor's state.
"""

import time
from dataclasses import dataclass
from typing import Any

import redis

from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.transport.client import (
    ALL_PARTITIONS,
    LIVE,
    Command,
    Partition,
    by_name,
    script,
    send,
    send_all,
    serial,
    servers,
)
from neurobeat_streaming.transport.dead_letters import newest_dead_letters

_HASHES = ("ledgers", "states", "finished", "counters", "unsaved")
_STREAMS = ("samples", "jobs", "results", "set_aside")

# One script, and so one moment. The lists share the slot of the keys that it names.
_READ = """
local found, unsaved = {}, redis.call('HGETALL', KEYS[5])
for i = 1, 5 do found[i] = redis.call('HGETALL', KEYS[i]) end
for i = 6, 9 do found[i] = redis.call('XRANGE', KEYS[i], '-', '+') end
for i = 1, #unsaved, 2 do unsaved[i + 1] = redis.call('LRANGE', ARGV[1] .. unsaved[i], -unsaved[i + 1], -1) end
found[5] = unsaved
return found
"""


@saved(name="Snapshot")
@dataclass(frozen=True)
class Snapshot:
    """`unsaved` has each monitor's entries since its state. A stream is a list of [id, names and values in turn]."""

    ledgers: dict[bytes, bytes]
    states: dict[bytes, bytes]
    finished: dict[bytes, bytes]
    fits_passed_on: int
    unsaved: dict[bytes, list[bytes]]
    samples: list[Any]
    jobs: list[Any]
    results: list[Any]
    set_aside: list[Any]


def take_snapshot(client: redis.Redis, partition: Partition) -> Snapshot:
    found = send(client, script(_READ, partition.keys(*_HASHES, *_STREAMS), partition.recent("")))
    ledgers, states, finished, counters, unsaved = map(by_name, found[: len(_HASHES)])
    passed_on = int(counters.get(b"fits_passed_on", 0))
    return Snapshot(ledgers, states, finished, passed_on, unsaved, *found[len(_HASHES) :])


def holds_beds(client: redis.Redis) -> bool:
    return any(send_all(client, [("HLEN", partition.key("ledgers")) for partition in ALL_PARTITIONS]))


def put_back(client: redis.Redis, partition: Partition, snapshot: Snapshot) -> None:
    """No worker may be running."""
    key = partition.key
    commands: list[Command] = [("DEL", key(name)) for name in (*_HASHES, *_STREAMS)]
    for name in ("ledgers", "states", "finished"):
        commands += [("HSET", key(name), *item) for item in getattr(snapshot, name).items()]
    for stay, entries in snapshot.unsaved.items():
        recent = partition.recent(stay.decode())
        commands += [("DEL", recent), *(("RPUSH", recent, entry) for entry in entries)]
        commands.append(("HSET", key("unsaved"), stay, len(entries)))
    commands += [("XADD", key("samples"), f"0-{at}", *fields) for at, (_, fields) in enumerate(snapshot.samples, 1)]
    commands += [("XADD", key("results"), "*", *fields) for _, fields in snapshot.results]
    commands += [("XADD", key("set_aside"), entry_id, *fields) for entry_id, fields in snapshot.set_aside]
    sample_bytes = sum(len(by_name(fields).get(b"data", b"")) for _, fields in snapshot.samples)
    commands.append(("HSET", key("counters"), "sample_bytes", sample_bytes, "fits_passed_on", snapshot.fits_passed_on))
    send_all(client, commands + _numbered_jobs(key("jobs"), snapshot))


def _numbered_jobs(key: str, snapshot: Snapshot) -> list[Command]:
    """Fits leave in the order of their jobs' numbers, so the next job must follow the last that there ever was."""
    commands: list[Command] = [("XADD", key, entry_id, *fields) for entry_id, fields in snapshot.jobs]
    last = max([snapshot.fits_passed_on, *map(int, snapshot.finished)])
    if last > (serial(snapshot.jobs[-1][0]) if snapshot.jobs else 0):
        commands += [("XADD", key, f"0-{last}", "at", 0), ("XDEL", key, f"0-{last}")]
    return commands


_LONGEST_WAIT_S = 5


def erase_traces(client: redis.Redis, stay_ids: list[str]) -> None:
    for item in newest_dead_letters(client):
        if item.failure.stay in stay_ids:
            client.xdel(item.partition.key("set_aside"), item.id)
    # All of them, since a hole would end every follower's cursor just the same.
    client.xtrim(LIVE, 0, approximate=False)
    for server in servers(client):
        _rewrite_file(server)


def _rewrite_file(server: redis.Redis) -> None:
    """The append-only file keeps old writes until it is rewritten. A hosted Redis may refuse the command."""
    deadline = time.monotonic() + _LONGEST_WAIT_S
    while True:
        try:
            server.bgrewriteaof()
            return
        except redis.ResponseError as error:
            # A rewrite that is under way writes what there was when it began.
            if "in progress" not in str(error) or time.monotonic() > deadline:
                return
        time.sleep(0.05)
