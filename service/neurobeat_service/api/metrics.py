"""Prometheus metrics. They cover the whole service, whichever API process is asked for them."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from itertools import accumulate

import redis
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.utils import floatToGoString

from neurobeat_service.store import stays, webhook_outbox
from neurobeat_service.store.database import Database
from neurobeat_streaming.transport.health import ROLES, Membership, read_backlog
from neurobeat_streaming.transport.metrics import HISTOGRAM_BOUNDS_S, flush_metrics, read_metrics

# Each counter's label and help text.
_COUNTERS = {
    "values": ("outcome", "Values that were received, by outcome."),
    "refusals": ("reason", "Requests and connections that were refused."),
    "set_aside": ("role", "Dead letters: entries that made a worker fail."),
}
# Each histogram's help text.
_HISTOGRAMS = {
    "latency": "Time from accepting samples until their results were stored and published.",
    "fit": "Processor time for all the measures of one window.",
}


class MetricsCollector:
    """A Prometheus collector that reads the metrics from Redis and the database at each scrape."""

    def __init__(self, client: redis.Redis, database: Database) -> None:
        self._client = client
        self._database = database

    def render(self) -> bytes:
        """Return all metrics in the Prometheus text format."""
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        """Yield the gauges, counters and histograms. prometheus_client calls this."""
        yield from self._gauges()
        flush_metrics(self._client)
        stored = read_metrics(self._client)
        for name, (label, help_text) in _COUNTERS.items():
            counter = CounterMetricFamily(f"neurobeat_{name}", help_text, labels=[label])
            yield _with_values(counter, stored.get(name, {}))
        for name, help_text in _HISTOGRAMS.items():
            counts = stored.get(name, {})
            cumulative_counts = accumulate(counts.get(str(bound), 0) for bound in HISTOGRAM_BOUNDS_S)
            buckets = list(zip(map(floatToGoString, HISTOGRAM_BOUNDS_S), cumulative_counts, strict=True))
            yield HistogramMetricFamily(f"neurobeat_{name}_seconds", help_text, buckets, counts.get("sum", 0))

    def _gauges(self) -> Iterator[Metric]:
        backlog = asdict(read_backlog(self._client))
        max_wait_s = backlog.pop("longest_wait_s")
        yield GaugeMetricFamily("neurobeat_backlog_seconds", "The longest wait of any queued entry.", max_wait_s)
        entries = GaugeMetricFamily("neurobeat_backlog_entries", "Entries waiting in each stream.", labels=["stream"])
        yield _with_values(entries, backlog)
        workers = GaugeMetricFamily("neurobeat_workers", "Running worker processes.", labels=["role"])
        yield _with_values(workers, {role: len(Membership(self._client, role).alive()) for role in ROLES})
        with self._database.reading() as connection:
            yield GaugeMetricFamily("neurobeat_beds", "Occupied beds.", len(stays.current(connection)))
            outbox_count = webhook_outbox.count(connection)
            yield GaugeMetricFamily("neurobeat_webhooks_waiting", "Webhook messages not yet delivered.", outbox_count)
        yield GaugeMetricFamily("neurobeat_database_bytes", "The size of the database.", self._database.size_bytes())


def _with_values(family: CounterMetricFamily | GaugeMetricFamily, values: Mapping[str, float]) -> Metric:
    """Add a value for each label to a metric family, and return the family."""
    for label, value in sorted(values.items()):
        family.add_metric([label], value)
    return family
