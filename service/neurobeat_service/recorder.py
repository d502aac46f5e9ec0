"""The recorder role: stores results, then announces what it stored."""

from collections.abc import Iterator
from types import SimpleNamespace

import redis

from neurobeat_service.alerting.news import announce_news
from neurobeat_service.documents import Trend, Window
from neurobeat_service.store.database import Database
from neurobeat_service.store.results import Stored, store
from neurobeat_service.times import now_us, to_datetime
from neurobeat_streaming.core.saving import load
from neurobeat_streaming.transport.keys import Partition
from neurobeat_streaming.transport.live import Announcement, Announcer
from neurobeat_streaming.transport.results import Results


class RecorderWorker:
    def __init__(self, client: redis.Redis, partition: Partition, database: Database) -> None:
        self._results, self._announcer, self._database = Results(client, partition), Announcer(client), database

    def step(self) -> None:
        if not (batch := self._results.read()):
            return
        results = [load(fields[b"data"]) for _, fields in batch]
        with self._database.writing() as connection:
            stored = store(connection, results, now_us())
        announce_news(self._database, self._announcer)
        # Late data of a past stay is not announced: under the bed's name it would show as the next patient's.
        current = [item for item in stored if item.home.ended_us is None]
        self._results.commit(batch, [announcement for item in current for announcement in _announce(item)])


def _announce(stored: Stored) -> Iterator[Announcement]:
    home = stored.home
    steps: dict[int, dict[str, float]] = {}
    for mean in stored.rows.means:
        steps.setdefault(mean["end_us"], {})[mean["channel"]] = mean["value"]
    for end_us in sorted(steps):
        trend = Trend.model_validate({**steps[end_us], "time": to_datetime(end_us)})
        yield Announcement("trend", home.bed, home.id, trend.model_dump_json())
    for row in stored.rows.windows:
        yield Announcement(
            "window", home.bed, home.id, Window.of(SimpleNamespace(**row), home.start_us).model_dump_json()
        )
