"""Counter and histogram metrics.

Each process counts in memory and flushes to Redis, so that any API process can report on all of them.
"""

import bisect
import threading
from collections import Counter
from typing import Any

import redis

from neurobeat_streaming.transport.client import (
    METRICS_KEY,
    eval_command,
    execute,
)

HISTOGRAM_BOUNDS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0, float("inf"))
_INCREMENT_LUA = "for i = 1, #ARGV, 2 do redis.call('HINCRBYFLOAT', KEYS[1], ARGV[i], ARGV[i + 1]) end"
_metrics_lock = threading.Lock()
_unflushed_metrics: Counter[str] = Counter()


def increment(name: str, label: str, amount: float = 1) -> None:
    """Add to a counter metric. The amount reaches Redis with the next flush."""
    if amount:
        with _metrics_lock:
            _unflushed_metrics[f"{name} {label}"] += amount  # type: ignore[assignment]


def observe(name: str, seconds: float) -> None:
    """Add a duration to a histogram metric."""
    bucket = bisect.bisect_left(HISTOGRAM_BOUNDS_S, seconds)
    increment(name, str(HISTOGRAM_BOUNDS_S[bucket]))
    increment(name, "sum", seconds)


def flush_metrics(client: redis.Redis) -> None:
    """Add this process's metrics to the totals in Redis. After an error, they are kept for the next flush."""
    with _metrics_lock:
        amounts = _unflushed_metrics.copy()
        _unflushed_metrics.clear()
    if not amounts:
        return
    arguments = [part for pair in amounts.items() for part in pair]
    try:
        execute(client, eval_command(_INCREMENT_LUA, [METRICS_KEY], *arguments))
    except redis.RedisError:
        with _metrics_lock:
            _unflushed_metrics.update(amounts)
        raise


def read_metrics(client: redis.Redis) -> dict[str, dict[str, float]]:
    """Read the totals of all processes, by metric name and then by label."""
    totals: Any = client.hgetall(METRICS_KEY)
    metrics: dict[str, dict[str, float]] = {}
    for key, amount in totals.items():
        name, _, label = key.decode().partition(" ")
        metrics.setdefault(name, {})[label] = float(amount)
    return metrics
