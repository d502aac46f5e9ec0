"""Stores a batch of results, and takes its windows through the HRV alert rules.

The recorder role: stores results, then announces what it stored.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field

import redis
from sqlalchemy import Connection, select
from sqlalchemy.exc import DataError, DBAPIError, IntegrityError, ProgrammingError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from neurobeat_service.pipeline.notify import publish_alert_changes
from neurobeat_service.schemas import json_bytes, window_document
from neurobeat_service.store import alerts, points, stays
from neurobeat_service.store.database import Database, insert
from neurobeat_service.store.series import NewRows
from neurobeat_service.store.tables import hrv_states
from neurobeat_service.times import now_us, to_datetime
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.alerts.hrv import HrvAlerts
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.codec import FormatError, dump, load
from neurobeat_streaming.core.heart.types import HeartStatus
from neurobeat_streaming.core.stays.stay import Stay
from neurobeat_streaming.transport import health
from neurobeat_streaming.transport.client import Partition
from neurobeat_streaming.transport.dead_letters import dead_letter
from neurobeat_streaming.transport.live import LiveEvent, LiveStream
from neurobeat_streaming.transport.messages import FitResult, MonitorResult, Result
from neurobeat_streaming.transport.results import BATCH, Batch, commit_results, read_results
from neurobeat_streaming.workers.runner import failed


@dataclass(frozen=True)
class Stored:
    """What was stored of one stay in one bed."""

    home: stays.StayRecord
    results: list[Result]
    rows: NewRows = field(default_factory=NewRows)

    @property
    def stay(self) -> Stay:
        return _newest(self.results)[0]

    @property
    def present(self) -> list[Result]:
        """The monitor in the new bed has the alerts of a patient who moved."""
        return [result for result in self.results if not result.stay.moved_on]


def store(connection: Connection, results: list[Result], now_us: int) -> list[Stored]:
    """Storing a result again changes nothing. One of an erased stay is dropped."""
    by_stay: dict[tuple[str, str], list[Result]] = {}
    for result in results:
        by_stay.setdefault((result.stay.id, result.stay.bed), []).append(result)
    homes = stays.sync_all_from_ledgers(connection, [_newest(own) for own in by_stay.values()])
    stored = [_gathered(home, own) for home, own in zip(homes, by_stay.values(), strict=True) if home]
    NewRows.joined([item.rows for item in stored]).store(connection)
    for item, from_hrv in zip(stored, _judge_hrv(connection, stored), strict=True):
        _store_alerts(connection, item, from_hrv, now_us)
        _pack(connection, item)
    return stored


def _newest(results: list[Result]) -> tuple[Stay, HeartStatus | None]:
    last = next((result for result in reversed(results) if isinstance(result, MonitorResult)), None)
    return (last.stay, last.status) if last else (results[-1].stay, None)


def _gathered(home: stays.StayRecord, results: list[Result]) -> Stored:
    stored = Stored(home, results)
    for result in results:
        if isinstance(result, FitResult):
            stored.rows.add_fit(home.id, result.fit)
        else:
            stored.rows.add_findings(home.id, result.findings, home.earlier_dose)
    return stored


def _store_alerts(connection: Connection, item: Stored, from_hrv: list[Alert], now_us: int) -> None:
    found = [alert for result in item.present if isinstance(result, MonitorResult) for alert in result.findings.alerts]
    for key, alert in {alerts.alert_id(item.stay.id, alert): alert for alert in found + from_hrv}.items():
        # After a join the row is current, while the earlier part's monitor gets no data that could end an alert.
        ended_us = item.stay.ended_us if item.home.ended_us is None else item.home.ended_us
        alerts.store(connection, key, item.home.id, alert, ended_us, now_us)


def _pack(connection: Connection, item: Stored) -> None:
    home = item.home
    if home.latest_us is None:
        return
    until_us = points.packed_until_us(home.id, home.latest_us)
    times_us = [item.rows.earliest_us, home.former_latest_us and points.packed_until_us(home.id, home.former_latest_us)]
    if any(time_us is not None and time_us < until_us for time_us in times_us):
        points.pack(connection, home.id, until_us)


def _judge_hrv(connection: Connection, stored: list[Stored]) -> list[list[Alert]]:
    heeded = [[result for result in item.present if _concerns_hrv(result)] for item in stored]
    homes = {own[0].stay.id: item.home.id for item, own in zip(stored, heeded, strict=True) if own}
    if not homes:
        return [[] for _ in stored]
    known = select(hrv_states.c.id, hrv_states.c.state).where(hrv_states.c.id.in_(homes))
    states: dict[str, bytes] = {row.id: row.state for row in connection.execute(known)}
    rules: dict[str, HrvAlerts] = {key: load(states[key]) if key in states else HrvAlerts() for key in homes}
    found = [[alert for result in own for alert in _push(rules[result.stay.id], result)] for own in heeded]
    new = insert(connection, hrv_states)
    connection.execute(
        new.on_conflict_do_update(index_elements=[hrv_states.c.id], set_={"state": new.excluded.state}),
        [{"id": key, "stay": home, "state": dump(rules[key])} for key, home in homes.items()],
    )
    return found


def _concerns_hrv(result: Result) -> bool:
    return isinstance(result, FitResult) or any(mean.channel == "icp" for mean in result.findings.means)


def _push(rules: HrvAlerts, result: Result) -> list[Alert]:
    if isinstance(result, FitResult):
        return rules.push_fit(result.fit, result.stay.limits)
    return rules.push_means(result.findings.means, result.stay.limits)


# A batch this large is a backfill's, and is stored by itself after the live ones.
_MOST_LIVE_BYTES = 2**16


class Recorder:
    """Stores what all the partitions' threads have brought in one transaction, since each waits for the disk."""

    def __init__(self, client: redis.Redis, database: Database) -> None:
        self._client, self._database = client, database
        self._waiting: list[tuple[Batch, Future[None]]] = []
        self._turn, self._backfill_turn = threading.Lock(), threading.Lock()

    def record(self, batch: Batch) -> None:
        if _is_backfill(batch):
            with self._backfill_turn, self._turn:
                return self._record([batch])
        done: Future[None] = Future()
        self._waiting.append((batch, done))
        with self._turn:
            if not done.done():
                self._record_waiting()
        return done.result()

    def _record_waiting(self) -> None:
        taken = [self._waiting.pop(0) for _ in range(len(self._waiting))]
        try:
            self._record([batch for batch, _ in taken])
        except Exception as error:
            for _, done in taken:
                done.set_exception(error)
        else:
            for _, done in taken:
                done.set_result(None)

    def _record(self, batches: list[Batch]) -> None:
        entries = [(batch, fields.get(b"data", b"")) for batch in batches for _, fields in batch.entries]
        stored = self._store(entries)
        publish_alert_changes(self._database, LiveStream(self._client))
        by_partition = {batch.partition: batch for batch in batches}
        for item in stored:
            # Late data of a past stay is not announced: under the bed's name it would show as the next patient's.
            if item.home.ended_us is None:
                self._add_announcements(by_partition.get(Partition.of(item.stay.bed), batches[0]), item)
        commit_results(self._client, batches)
        time_us = now_us()
        for item in stored:
            if received_us := min(result.received_us for result in item.results):
                health.observe("latency", max(time_us - received_us, 0) / SECOND_US)

    def _add_announcements(self, batch: Batch, stored: Stored) -> None:
        try:
            batch.announcements += _announce(stored)
        except Exception as error:
            dead_letter(self._client, batch.partition, failed("recorder", stored.stay, error), b"")

    def _store(self, entries: list[tuple[Batch, bytes]]) -> list[Stored]:
        """If they fail together, each half is tried, until the one at fault is found."""
        results: list[Result] = []
        try:
            results = [load(entry) for _, entry in entries]
            with self._database.writing() as connection:
                return store(connection, results, now_us())
        except Exception as error:
            if _passes(error):
                raise
            if len(entries) == 1:
                stay = getattr(results[0], "stay", None) if results else None
                dead_letter(self._client, entries[0][0].partition, failed("recorder", stay, error), entries[0][1])
                return []
        half = len(entries) // 2
        return self._store(entries[:half]) + self._store(entries[half:])


@dataclass
class RecorderWorker:
    client: redis.Redis
    partition: Partition
    recorder: Recorder
    most: int = BATCH

    def step(self) -> bool:
        batch = read_results(self.client, self.partition, self.most)
        # Large entries that do not fit into the batch would be read again and again.
        self.most = min(2 * len(batch.entries), BATCH) if _is_backfill(batch) else BATCH
        if batch.entries:
            self.recorder.record(batch)
        return 0 < len(batch.entries) < BATCH and not _is_backfill(batch)


def _is_backfill(batch: Batch) -> bool:
    return sum(len(fields.get(b"data", b"")) for _, fields in batch.entries) > _MOST_LIVE_BYTES


def _passes(error: Exception) -> bool:
    """Whether the fault is the store's or this version's, and not the entry's."""
    if isinstance(error, DataError | IntegrityError):
        return False
    if isinstance(error, ProgrammingError):
        # With no code from the server, it is the driver that has refused a value.
        return getattr(error.orig, "sqlstate", None) is not None
    return isinstance(error, DBAPIError | PoolTimeoutError | FormatError | MemoryError | OSError)


def _announce(stored: Stored) -> Iterator[LiveEvent]:
    home = stored.home
    steps: dict[int, dict[str, float]] = {}
    for mean in stored.rows.means:
        steps.setdefault(mean["time_us"], {})[mean["series"]] = mean["value"]
    for end_us in sorted(steps):
        yield LiveEvent("trend", home.bed, home.id, json_bytes({"time": to_datetime(end_us), **steps[end_us]}).decode())
    for row in stored.rows.windows:
        yield LiveEvent("window", home.bed, home.id, json_bytes(window_document(row, home.start_us)).decode())
