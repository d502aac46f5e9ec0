"""Redis clients, set up for blocking reads and for writes that are never repeated unseen."""

from typing import Any

import redis
import redis.asyncio

BLOCK_MS = 1000

# from_url does not retry, unlike Redis(). The timeout also covers blocking reads, so it must outlast them.
_OPTIONS: dict[str, Any] = {"protocol": 2, "socket_timeout": 10, "socket_connect_timeout": 3, "max_connections": 1000}

Entry = tuple[bytes, dict[bytes, bytes]]


def connect(url: str) -> redis.Redis:
    return redis.Redis.from_url(url, **_OPTIONS)


def connect_async(url: str) -> redis.asyncio.Redis:
    return redis.asyncio.Redis.from_url(url, **_OPTIONS)


def entries(reply: Any) -> list[Entry]:
    """The entries in the reply to a read of one stream."""
    return list(reply[0][1]) if reply else []


def serial(entry_id: bytes | str) -> int:
    """Our streams number their entries 1, 2, 3 in the second half of the id."""
    return int((entry_id.decode() if isinstance(entry_id, bytes) else entry_id).partition("-")[2])


def is_durable(client: redis.Redis) -> bool | None:
    """Whether the server has each write on disk before it answers, or None if it will not say."""
    try:
        config: Any = client.config_get("append*")
    except redis.ResponseError:
        return None
    return bool(config.get("appendonly") == "yes" and config.get("appendfsync") == "always")
