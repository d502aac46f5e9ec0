"""Counts and timings, added up in Redis, so that any API process can report on all the processes."""

import bisect
import threading
from collections import Counter
from typing import Any

import redis

from neurobeat_streaming.transport.connection import script, send
from neurobeat_streaming.transport.keys import TALLIES

BOUNDS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0, float("inf"))

_ADD = "for i = 1, #ARGV, 2 do redis.call('HINCRBYFLOAT', KEYS[1], ARGV[i], ARGV[i + 1]) end"

_lock = threading.Lock()
_unsent: Counter[str] = Counter()


def count(name: str, label: str, amount: float = 1) -> None:
    if amount:
        with _lock:
            _unsent[f"{name} {label}"] += amount  # type: ignore[assignment]


def observe(name: str, seconds: float) -> None:
    count(name, str(BOUNDS_S[bisect.bisect_left(BOUNDS_S, seconds)]))
    count(name, "sum", seconds)


def send_tallies(client: redis.Redis) -> None:
    """If Redis is away, they wait for the next time."""
    with _lock:
        taken = _unsent.copy()
        _unsent.clear()
    try:
        if taken:
            send(client, script(_ADD, [TALLIES], *(part for item in taken.items() for part in item)))
    except redis.RedisError:
        with _lock:
            _unsent.update(taken)
        raise


def read_tallies(client: redis.Redis) -> dict[str, dict[str, float]]:
    """By name, then by label."""
    stored: Any = client.hgetall(TALLIES)
    found: dict[str, dict[str, float]] = {}
    for key, amount in stored.items():
        name, _, label = key.decode().partition(" ")
        found.setdefault(name, {})[label] = float(amount)
    return found
