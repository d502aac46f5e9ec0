"""Redis clients, set up for blocking reads and for writes that are not repeated unseen.

Scripts are sent whole, with EVAL: a restarted server or a new node of a cluster knows none by its digest.

Where things are in Redis. A partition's keys share a hash tag, so one script may touch them all.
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

BLOCK_MS = 1000

# from_url does not retry, unlike Redis(). The timeout also covers blocking reads, so it must outlast them.
_OPTIONS: dict[str, Any] = {"protocol": 2, "socket_timeout": 10, "socket_connect_timeout": 3, "max_connections": 1000}

Entry = tuple[bytes, dict[bytes, bytes]]
Command = tuple[Any, ...]


def connect(url: str) -> redis.Redis:
    """To one server, or to the cluster that it is part of. Nothing is sent until the client is used."""
    return redis.Redis.from_url(url, **_OPTIONS) if url.startswith("unix:") else cast(redis.Redis, _Remote(url))


class _Remote:
    """Stands for a client until the server can be asked which kind it needs."""

    def __init__(self, url: str) -> None:
        self._url, self._lock = url, threading.Lock()
        self._client: Any = None

    def __getattr__(self, command: str) -> Callable[..., Any]:
        def send(*arguments: Any, **options: Any) -> Any:
            with _as_redis_errors(self):
                return getattr(self._client or self._connect(), command)(*arguments, **options)

        return send

    def servers(self) -> list[redis.Redis]:
        with _as_redis_errors(self):
            client = self._client or self._connect()
        return list(map(client.get_redis_connection, client.get_nodes())) if hasattr(client, "get_nodes") else [client]

    def close(self) -> None:
        if self._client:
            self._client.close()

    def drop_idle_connections(self) -> None:
        if isinstance(self._client, redis.Redis):
            self._client.connection_pool.disconnect(inuse_connections=False)

    def _connect(self) -> Any:
        with closing(redis.Redis.from_url(self._url, **_OPTIONS)) as first:
            # INFO may be denied to this user, but HELLO never is.
            is_cluster = b"cluster" in first.execute_command("HELLO")[1::2]  # type: ignore[no-untyped-call]
        with self._lock:
            if self._client is None and is_cluster:
                options = {"retry": Retry(NoBackoff(), 0), "require_full_coverage": False, **_OPTIONS}
                self._client = redis.RedisCluster.from_url(self._url, **options)
            elif self._client is None:
                self._client = redis.Redis.from_url(self._url, **_OPTIONS)
            return self._client


@contextmanager
def _as_redis_errors(client: object) -> Iterator[None]:
    try:
        yield
    except redis.ReadOnlyError:
        # After a failover the address leads to the new primary, but open connections stay with the old one.
        if isinstance(client, _Remote):
            client.drop_idle_connections()
        raise
    except RedisClusterException as error:  # It is no RedisError.
        raise redis.ConnectionError(str(error)) from None


def servers(client: redis.Redis) -> list[redis.Redis]:
    """A client for each node of a cluster, or the one."""
    return client.servers() if isinstance(client, _Remote) else [client]


def script(source: str, keys: Sequence[str], *arguments: object) -> Command:
    return ("EVAL", source, len(keys), *keys, *arguments)


def send(client: redis.Redis, command: Command) -> Any:
    return client.execute_command(*command)  # type: ignore[no-untyped-call]


def send_all(client: redis.Redis, commands: Iterable[Command]) -> list[Any]:
    """In one round trip, and so with one wait for the disk. After an error, any of them may have been run.

    Each must bear being run twice: when a connection breaks, a cluster's pipeline sends them again, retries or none.
    """
    with _as_redis_errors(client):
        pipeline = client.pipeline(transaction=False)
        for command in commands:
            send(pipeline, command)
        return pipeline.execute()


def entries(reply: Any) -> list[Entry]:
    """The entries in the reply to a read of one stream."""
    return list(reply[0][1]) if reply else []


def by_name(flat: Sequence[Any]) -> dict[Any, Any]:
    """A script gives a hash, or an entry's fields, as names and values in turn."""
    return dict(zip(flat[::2], flat[1::2], strict=True))


def serial(entry_id: bytes | str) -> int:
    """Samples, jobs and announcements are numbered 1, 2, 3 in the second half of the id."""
    return int((entry_id.decode() if isinstance(entry_id, bytes) else entry_id).partition("-")[2])


def is_durable(client: redis.Redis) -> bool | None:
    """Whether every server has each write on disk before it answers, and evicts nothing. None if it will not say."""
    try:
        return all(_keeps_all(server.config_get("*append*", "maxmemory*")) for server in servers(client))
    except redis.RedisError:
        return None


def _keeps_all(config: Any) -> bool:
    never_evicts = config.get("maxmemory") == "0" or config.get("maxmemory-policy") == "noeviction"
    always_syncs = config.get("appendfsync") == "always" and config.get("no-appendfsync-on-rewrite") != "yes"
    return bool(config.get("appendonly") == "yes" and always_syncs and never_evicts)


# Part of the stored format: another count would move beds away from their state.
PARTITIONS = 16

LIVE = "neurobeat:{live}:stream"
LIVE_POSITIONS = "neurobeat:{live}:positions"
TALLIES = "neurobeat:{members}:tallies"


@dataclass(frozen=True)
class Partition:
    number: int

    @classmethod
    def of(cls, bed: str) -> "Partition":
        return cls(zlib.crc32(bed.encode()) % PARTITIONS)

    def key(self, name: str) -> str:
        return f"neurobeat:{{p{self.number}}}:{name}"

    def recent(self, state_name: str) -> str:
        return self.key(f"recent:{state_name}")

    def keys(self, *names: str) -> list[str]:
        return [self.key(name) for name in names]


ALL_PARTITIONS = tuple(Partition(number) for number in range(PARTITIONS))


def members_key(role: str) -> str:
    return f"neurobeat:{{members}}:{role}"


def state_field(bed: str, stay_id: str) -> str:
    return f"{bed} {stay_id}"
