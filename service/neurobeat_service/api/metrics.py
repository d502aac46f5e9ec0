"""What Prometheus is told. The figures are those of the whole service, whichever API process is asked."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from itertools import accumulate

import redis
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.utils import floatToGoString

from neurobeat_service.store import stays, webhook_outbox
from neurobeat_service.store.database import Database
from neurobeat_streaming.transport.health import (
    HISTOGRAM_BOUNDS_S,
    ROLES,
    Membership,
    flush_metrics,
    read_backlog,
    read_metrics,
)

_COUNTERS = {
    "values": ("outcome", "Values that came in, by their fate."),
    "refusals": ("reason", "Requests and connections that were refused."),
    "set_aside": ("role", "Entries that made a worker fail."),
}
_HISTOGRAMS = {
    "latency": "From when samples were taken until what came of them was stored and announced.",
    "fit": "Processor time for all the measures of one window.",
}


class Metrics:
    def __init__(self, client: redis.Redis, database: Database) -> None:
        self._client, self._database = client, database

    def render(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        yield from self._gauges()
        flush_metrics(self._client)
        tallies = read_metrics(self._client)
        for name, (label, meaning) in _COUNTERS.items():
            yield _labelled(CounterMetricFamily(f"neurobeat_{name}", meaning, labels=[label]), tallies.get(name, {}))
        for name, meaning in _HISTOGRAMS.items():
            counts = tallies.get(name, {})
            totals = accumulate(counts.get(str(bound), 0) for bound in HISTOGRAM_BOUNDS_S)
            buckets = list(zip(map(floatToGoString, HISTOGRAM_BOUNDS_S), totals, strict=True))
            yield HistogramMetricFamily(f"neurobeat_{name}_seconds", meaning, buckets, counts.get("sum", 0))

    def _gauges(self) -> Iterator[Metric]:
        backlog = asdict(read_backlog(self._client))
        yield GaugeMetricFamily("neurobeat_backlog_seconds", "The longest wait.", backlog.pop("longest_wait_s"))
        yield _labelled(GaugeMetricFamily("neurobeat_backlog_entries", "Entries waiting.", labels=["stream"]), backlog)
        workers = {role: len(Membership(self._client, role).alive()) for role in ROLES}
        yield _labelled(GaugeMetricFamily("neurobeat_workers", "Living worker processes.", labels=["role"]), workers)
        with self._database.reading() as connection:
            yield GaugeMetricFamily("neurobeat_beds", "Occupied beds.", len(stays.current(connection)))
            yield GaugeMetricFamily(
                "neurobeat_webhooks_waiting", "Messages not yet delivered.", webhook_outbox.count(connection)
            )
        yield GaugeMetricFamily("neurobeat_database_bytes", "The size of the store.", self._database.size_bytes())


def _labelled(family: CounterMetricFamily | GaugeMetricFamily, values: Mapping[str, float]) -> Metric:
    for label, value in sorted(values.items()):
        family.add_metric([label], value)
    return family
