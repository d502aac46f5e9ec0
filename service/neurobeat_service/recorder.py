"""The recorder role: stores results, then announces what it stored."""

from collections.abc import Iterator

import redis

from neurobeat_service import documents
from neurobeat_service.store import reading, writing
from neurobeat_service.store.database import Database
from neurobeat_service.times import to_datetime
from neurobeat_streaming.core.saving import load
from neurobeat_streaming.transport.keys import Partition
from neurobeat_streaming.transport.live import Announcement
from neurobeat_streaming.transport.messages import Fitted, Observed, Result
from neurobeat_streaming.transport.results import Results


class RecorderWorker:
    def __init__(self, client: redis.Redis, partition: Partition, database: Database) -> None:
        self._results, self._database = Results(client, partition), database

    def step(self) -> None:
        if not (batch := self._results.read()):
            return
        results: list[Result] = [load(fields[b"data"]) for _, fields in batch]
        with self._database.writing() as connection:
            writing.store(connection, results)
            # Read back, since only the store knows of acknowledgements.
            changed = reading.alerts_by_id(connection, ids) if (ids := _alert_ids(results)) else []
        announcements = [item for result in results for item in _announce(result)]
        announcements += [announce_alert(documents.Alert.of(row)) for row in changed]
        self._results.commit(batch, announcements)


def announce_alert(alert: documents.Alert) -> Announcement:
    return Announcement("alert", alert.bed, alert.model_dump_json())


def _alert_ids(results: list[Result]) -> set[str]:
    observed = (result for result in results if isinstance(result, Observed))
    return {writing.alert_id(result.stay.id, alert) for result in observed for alert in result.findings.alerts}


def _announce(result: Result) -> Iterator[Announcement]:
    stay = result.stay
    if isinstance(result, Fitted):
        yield Announcement(
            "window", stay.bed, documents.Window.of(result.fit, stay.id, stay.start_us).model_dump_json()
        )
        return
    steps: dict[int, dict[str, float]] = {}
    for mean in result.findings.means:
        steps.setdefault(mean.end_us, {})[mean.channel] = mean.value
    for end_us in sorted(steps):
        trend = documents.Trend.model_validate({**steps[end_us], "time": to_datetime(end_us)})
        yield Announcement("trend", stay.bed, trend.model_dump_json())
