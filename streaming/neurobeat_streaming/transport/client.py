"""The Redis client, the partitions and the names of the keys.

The client suits blocking reads, and does not retry commands, so the caller knows when a write may be repeated. Lua
scripts are sent whole with EVAL, because a restarted server or a new cluster node has an empty script cache.
"""

import threading
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, cast

import redis
from redis.backoff import NoBackoff
from redis.exceptions import RedisClusterException
from redis.retry import Retry

# Part of the stored format: another count would separate beds from their state.
PARTITIONS = 16
# The timeout of a blocking read.
BLOCK_MS = 1000

LIVE_STREAM_KEY = "neurobeat:{live}:stream"
LIVE_POSITIONS_KEY = "neurobeat:{live}:positions"
METRICS_KEY = "neurobeat:{members}:tallies"

# from_url does not retry, unlike Redis(). The socket timeout also covers blocking reads, so it must exceed BLOCK_MS.
_CLIENT_OPTIONS: dict[str, Any] = {
    "protocol": 2,
    "socket_timeout": 10,
    "socket_connect_timeout": 3,
    "max_connections": 1000,
}

# An entry's id, and its fields.
StreamEntry = tuple[bytes, dict[bytes, bytes]]
# A command's name, and then its arguments.
RedisCommand = tuple[object, ...]


@dataclass(frozen=True)
class Partition:
    """One of the groups into which beds are divided.

    Its keys share a hash tag, so they lie in one cluster slot and one script may use them all:

    - `ledgers`: a hash of each bed's ledger.
    - `samples`, `jobs` and `results`: the input streams of the monitor, the fitters and the recorder.
    - `set_aside`: the dead-letter queue.
    - `states`: a hash of each monitor's last checkpoint.
    - `recent:NAME`: a list that is one monitor's replay log.
    - `unsaved`: a hash of how many entries of each replay log are newer than the checkpoint.
    - `finished`: a hash of the fits that wait for an earlier fit.
    - `counters`: a hash of the fencing token, the committed position and other single values.
    """

    number: int

    @classmethod
    def of(cls, bed: str) -> "Partition":
        """Return the partition that a bed belongs to."""
        return cls(zlib.crc32(bed.encode()) % PARTITIONS)

    def key(self, name: str) -> str:
        """Return the full name of one of this partition's keys."""
        return f"neurobeat:{{p{self.number}}}:{name}"

    def keys(self, *names: str) -> list[str]:
        """Return the full names of several of this partition's keys."""
        return [self.key(name) for name in names]

    def replay_log_key(self, state_name: str) -> str:
        """Return the key of a monitor's replay log. `state_name` comes from `state_field`."""
        return self.key(f"recent:{state_name}")


ALL_PARTITIONS = tuple(Partition(number) for number in range(PARTITIONS))


def members_key(role: str) -> str:
    """Return the key of the sorted set that holds the heartbeats of a role's workers."""
    return f"neurobeat:{{members}}:{role}"


def state_field(bed: str, stay_id: str) -> str:
    """Return the name under which a partition keeps the monitor state of one stay in one bed."""
    return f"{bed} {stay_id}"


def connect(url: str) -> redis.Redis:
    """Return a client for one server, or for the cluster that it is part of. It connects on first use."""
    if url.startswith("unix:"):
        return redis.Redis.from_url(url, **_CLIENT_OPTIONS)
    return cast(redis.Redis, _LazyClient(url))


def node_clients(client: redis.Redis) -> list[redis.Redis]:
    """Return a client for each node of a cluster, or just one for a single server."""
    return client.node_clients() if isinstance(client, _LazyClient) else [client]


def is_durable(client: redis.Redis) -> bool | None:
    """Return whether every server syncs each write to disk before it replies, and evicts no keys.

    The result is None if a server does not show its configuration.
    """
    try:
        return all(_is_durable_config(node.config_get("*append*", "maxmemory*")) for node in node_clients(client))
    except redis.RedisError:
        return None


def eval_command(source: str, keys: Sequence[str], *arguments: object) -> RedisCommand:
    """Build the command that runs a Lua script."""
    return ("EVAL", source, len(keys), *keys, *arguments)


def execute(client: redis.Redis, command: RedisCommand) -> Any:
    """Run one command, and return its reply."""
    return client.execute_command(*command)  # type: ignore[no-untyped-call]


def execute_pipeline(client: redis.Redis, commands: Iterable[RedisCommand]) -> list[Any]:
    """Run commands in one round trip, and so with one fsync. After an error, any of them may have run.

    Each command must be idempotent. When a connection breaks, a cluster's pipeline sends the commands again, even with
    retries turned off.
    """
    with _handle_topology_errors(client):
        pipeline = client.pipeline(transaction=False)
        for command in commands:
            execute(pipeline, command)
        return pipeline.execute()


def stream_entries(reply: Any) -> list[StreamEntry]:
    """Return the entries in the reply to an XREAD or XREADGROUP of one stream."""
    return list(reply[0][1]) if reply else []


def entry_data(fields: dict[bytes, bytes]) -> bytes:
    """Return the encoded message in a stream entry. It is empty if the entry has none."""
    return fields.get(b"data", b"")


def pairs_to_dict(flat: Sequence[Any]) -> dict[Any, Any]:
    """Convert alternating names and values, as a script returns a hash or an entry's fields."""
    return dict(zip(flat[::2], flat[1::2], strict=True))


def sequence_number(entry_id: bytes | str) -> int:
    """Return the sequence number of an entry, which is the second half of its id.

    Samples, jobs and live events are numbered 1, 2, 3 and so on, without gaps.
    """
    text = entry_id.decode() if isinstance(entry_id, bytes) else entry_id
    return int(text.partition("-")[2])


class _LazyClient:
    """A proxy that becomes a plain client or a cluster client, once the server has said which it needs."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._lock = threading.Lock()
        self._client: Any = None

    def __getattr__(self, command: str) -> Callable[..., Any]:
        def forward(*arguments: Any, **options: Any) -> Any:
            with _handle_topology_errors(self):
                client = self._client or self._connect()
                return getattr(client, command)(*arguments, **options)

        return forward

    def node_clients(self) -> list[redis.Redis]:
        with _handle_topology_errors(self):
            client = self._client or self._connect()
        if hasattr(client, "get_nodes"):
            return [client.get_redis_connection(node) for node in client.get_nodes()]
        return [client]

    def close(self) -> None:
        if self._client:
            self._client.close()

    def drop_idle_connections(self) -> None:
        if isinstance(self._client, redis.Redis):
            self._client.connection_pool.disconnect(inuse_connections=False)

    def _connect(self) -> Any:
        with closing(redis.Redis.from_url(self._url, **_CLIENT_OPTIONS)) as probe:
            # An ACL may deny INFO to this user, but never HELLO.
            is_cluster = b"cluster" in execute(probe, ("HELLO",))[1::2]
        with self._lock:
            if self._client is None and is_cluster:
                options = {"retry": Retry(NoBackoff(), 0), "require_full_coverage": False, **_CLIENT_OPTIONS}
                self._client = redis.RedisCluster.from_url(self._url, **options)
            elif self._client is None:
                self._client = redis.Redis.from_url(self._url, **_CLIENT_OPTIONS)
            return self._client


@contextmanager
def _handle_topology_errors(client: object) -> Iterator[None]:
    """Drop stale connections after a failover, and raise a cluster's errors as `RedisError`."""
    try:
        yield
    except redis.ReadOnlyError:
        # After a failover the address leads to the new primary, but open connections stay with the old one.
        if isinstance(client, _LazyClient):
            client.drop_idle_connections()
        raise
    except RedisClusterException as error:  # This is not a subclass of RedisError.
        raise redis.ConnectionError(str(error)) from None


def _is_durable_config(config: Any) -> bool:
    never_evicts = config.get("maxmemory") == "0" or config.get("maxmemory-policy") == "noeviction"
    always_syncs = config.get("appendfsync") == "always" and config.get("no-appendfsync-on-rewrite") != "yes"
    return bool(config.get("appendonly") == "yes" and always_syncs and never_evicts)
