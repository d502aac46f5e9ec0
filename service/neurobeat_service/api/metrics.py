"""What Prometheus is told."""

from dataclasses import asdict

import redis
from prometheus_client import CollectorRegistry, Counter, Gauge, generate_latest

from neurobeat_service.store import notices
from neurobeat_service.store.database import Database
from neurobeat_streaming.transport.backlog import read_backlog
from neurobeat_streaming.transport.members import ROLES, Members


class Metrics:
    def __init__(self, client: redis.Redis, database: Database) -> None:
        self._client, self._database = client, database
        self._registry = registry = CollectorRegistry()
        self.values = Counter("neurobeat_values", "Posted values, by their fate.", ["outcome"], registry=registry)
        self.refused_posts = Counter("neurobeat_posts_refused", "Posts refused by a full backlog.", registry=registry)
        self._backlog = Gauge("neurobeat_backlog_entries", "Entries waiting.", ["stream"], registry=registry)
        self._workers = Gauge("neurobeat_workers", "Living worker processes.", ["role"], registry=registry)
        self._webhooks = Gauge("neurobeat_webhooks_waiting", "Messages not yet delivered.", registry=registry)

    def render(self) -> bytes:
        for stream, entries in asdict(read_backlog(self._client)).items():
            self._backlog.labels(stream).set(entries)
        for role in ROLES:
            self._workers.labels(role).set(len(Members(self._client, role).alive()))
        with self._database.reading() as connection:
            self._webhooks.set(notices.count(connection))
        return generate_latest(self._registry)
