"""The recorder worker, which stores results in the database and then publishes them as live events.

It also runs the HRV alert rules, because it is the first stage that sees both a stay's fits and its ICP means.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass

import redis
from sqlalchemy import Connection, select
from sqlalchemy.exc import DataError, DBAPIError, IntegrityError, ProgrammingError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from neurobeat_service.pipeline.notify import publish_alert_changes
from neurobeat_service.schemas import json_bytes, window_document
from neurobeat_service.store import alerts, points, stays
from neurobeat_service.store.database import Database, insert
from neurobeat_service.store.series import SeriesRows
from neurobeat_service.store.tables import hrv_states
from neurobeat_service.times import now_us, to_datetime
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.alerts.hrv import HrvAlerts
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.codec import FormatError, dump, load
from neurobeat_streaming.core.heart.types import HeartStatus
from neurobeat_streaming.core.stays.stay import Stay
from neurobeat_streaming.transport import metrics
from neurobeat_streaming.transport.client import Partition, entry_data
from neurobeat_streaming.transport.dead_letters import add_dead_letter
from neurobeat_streaming.transport.live import LiveEvent, LiveStream
from neurobeat_streaming.transport.messages import FitResult, MonitorResult, ResultMessage
from neurobeat_streaming.transport.results import MAX_BATCH_ENTRIES, ResultBatch, commit_results, read_results
from neurobeat_streaming.workers.runner import report_failure

# A larger batch counts as a backfill, and is stored in a transaction of its own.
_MAX_LIVE_BATCH_BYTES = 2**16


@dataclass(frozen=True)
class StayResults:
    """The results of one stay in one bed within a transaction, and the rows that they give."""

    record: stays.StayRecord
    results: list[ResultMessage]
    rows: SeriesRows

    @property
    def stay(self) -> Stay:
        """The newest copy of the ledger's stay."""
        stay, _ = _newest_copy(self.results)
        return stay

    @property
    def alerting_results(self) -> list[ResultMessage]:
        """The results that may raise alerts. After a patient has moved, only those from the new bed do."""
        return [result for result in self.results if not result.stay.moved_on]


class Recorder:
    """Stores the batches of all partitions with group commit, since each transaction waits for an fsync.

    The thread that gets the lock stores every batch that is pending, including those of other threads.
    """

    def __init__(self, client: redis.Redis, database: Database) -> None:
        self._client = client
        self._database = database
        self._pending: list[tuple[ResultBatch, Future[None]]] = []
        self._write_lock = threading.Lock()
        # Only one backfill at a time competes with live data for the write lock.
        self._backfill_lock = threading.Lock()

    def record(self, batch: ResultBatch) -> None:
        """Store and publish a batch, and return when that is done."""
        if _is_backfill(batch):
            with self._backfill_lock, self._write_lock:
                self._record_batches([batch])
            return
        done: Future[None] = Future()
        self._pending.append((batch, done))
        with self._write_lock:
            if not done.done():
                self._record_pending()
        done.result()

    def _record_pending(self) -> None:
        # Other threads append without the lock, so the list is emptied item by item and never replaced.
        taken = [self._pending.pop(0) for _ in range(len(self._pending))]
        try:
            self._record_batches([batch for batch, _ in taken])
        except Exception as error:
            for _, done in taken:
                done.set_exception(error)
        else:
            for _, done in taken:
                done.set_result(None)

    def _record_batches(self, batches: list[ResultBatch]) -> None:
        entries = [(batch.partition, entry_data(fields)) for batch in batches for _, fields in batch.entries]
        groups = self._store_or_bisect(entries)
        publish_alert_changes(self._database, LiveStream(self._client))

        by_partition = {batch.partition: batch for batch in batches}
        for group in groups:
            # Late data of a past stay is not published. Under the bed's name, it would look like the next patient's.
            if group.record.ended_us is None:
                batch = by_partition.get(Partition.of(group.stay.bed), batches[0])
                self._add_live_events(batch, group)
        commit_results(self._client, batches)
        _observe_latency(groups)

    def _store_or_bisect(self, entries: list[tuple[Partition, bytes]]) -> list[StayResults]:
        """Store entries in one transaction. If that fails, bisect them, and make the bad one a dead letter."""
        results: list[ResultMessage] = []
        try:
            results = [load(data) for _, data in entries]
            with self._database.writing() as connection:
                return store_results(connection, results, now_us())
        except Exception as error:
            if _is_transient(error):
                raise
            if len(entries) == 1:
                partition, data = entries[0]
                stay = getattr(results[0], "stay", None) if results else None
                add_dead_letter(self._client, partition, report_failure("recorder", stay, error), data)
                return []
        half = len(entries) // 2
        return self._store_or_bisect(entries[:half]) + self._store_or_bisect(entries[half:])

    def _add_live_events(self, batch: ResultBatch, group: StayResults) -> None:
        try:
            batch.events += _live_events(group)
        except Exception as error:
            add_dead_letter(self._client, batch.partition, report_failure("recorder", group.stay, error), b"")


@dataclass
class RecorderWorker:
    """Reads one partition's results, and gives them to the `Recorder` that all partitions share."""

    client: redis.Redis
    partition: Partition
    recorder: Recorder
    max_entries: int = MAX_BATCH_ENTRIES

    def step(self) -> bool:
        """Record one batch, and return whether to linger before the next."""
        batch = read_results(self.client, self.partition, self.max_entries)
        is_backfill = _is_backfill(batch)
        # Read fewer entries during a backfill, or the large ones that do not fit would be fetched again and again.
        self.max_entries = min(2 * len(batch.entries), MAX_BATCH_ENTRIES) if is_backfill else MAX_BATCH_ENTRIES
        if batch.entries:
            self.recorder.record(batch)
        return 0 < len(batch.entries) < MAX_BATCH_ENTRIES and not is_backfill


def store_results(connection: Connection, results: list[ResultMessage], now_us: int) -> list[StayResults]:
    """Write results and their alerts to the store, and return them grouped by stay and bed.

    This is idempotent. The results of an erased stay are dropped.
    """
    by_stay_and_bed: dict[tuple[str, str], list[ResultMessage]] = {}
    for result in results:
        by_stay_and_bed.setdefault((result.stay.id, result.stay.bed), []).append(result)
    result_lists = list(by_stay_and_bed.values())
    records = stays.sync_all_from_ledgers(connection, [_newest_copy(stay_results) for stay_results in result_lists])
    groups = [
        StayResults(record, stay_results, _series_rows(record, stay_results))
        for record, stay_results in zip(records, result_lists, strict=True)
        if record
    ]

    SeriesRows.concatenate([group.rows for group in groups]).write(connection)
    for group, hrv_alerts in zip(groups, _run_hrv_rules(connection, groups), strict=True):
        _store_alerts(connection, group, hrv_alerts, now_us)
        _pack_finished_hours(connection, group)
    return groups


def _newest_copy(results: list[ResultMessage]) -> tuple[Stay, HeartStatus | None]:
    """Return the stay and status of the last monitor result. If there are only fits, return the last one's stay."""
    for result in reversed(results):
        if isinstance(result, MonitorResult):
            return result.stay, result.status
    return results[-1].stay, None


def _series_rows(record: stays.StayRecord, results: list[ResultMessage]) -> SeriesRows:
    rows = SeriesRows()
    for result in results:
        if isinstance(result, FitResult):
            rows.add_fit(record.id, result.fit)
        else:
            rows.add_output(record.id, result.findings, record.earlier_dose)
    return rows


def _run_hrv_rules(connection: Connection, groups: list[StayResults]) -> list[list[Alert]]:
    """Run each stay's HRV alert rules and save their state. Return the new and changed alerts of each group."""
    inputs_by_group = [[result for result in group.alerting_results if _is_hrv_input(result)] for group in groups]
    # The state is kept under the ledger's id of the stay, which differs from the record's id after a join.
    record_ids = {
        inputs[0].stay.id: group.record.id for group, inputs in zip(groups, inputs_by_group, strict=True) if inputs
    }
    if not record_ids:
        return [[] for _ in groups]

    query = select(hrv_states.c.id, hrv_states.c.state).where(hrv_states.c.id.in_(record_ids))
    states: dict[str, bytes] = {row.id: row.state for row in connection.execute(query)}
    rules: dict[str, HrvAlerts] = {key: load(states[key]) if key in states else HrvAlerts() for key in record_ids}

    alerts_by_group = [
        [alert for result in inputs for alert in _push_to_rules(rules[result.stay.id], result)]
        for inputs in inputs_by_group
    ]

    statement = insert(connection, hrv_states)
    upsert = statement.on_conflict_do_update(index_elements=[hrv_states.c.id], set_={"state": statement.excluded.state})
    rows = [{"id": key, "stay": record_id, "state": dump(rules[key])} for key, record_id in record_ids.items()]
    connection.execute(upsert, rows)
    return alerts_by_group


def _is_hrv_input(result: ResultMessage) -> bool:
    return isinstance(result, FitResult) or any(mean.channel == "icp" for mean in result.findings.means)


def _push_to_rules(rules: HrvAlerts, result: ResultMessage) -> list[Alert]:
    if isinstance(result, FitResult):
        return rules.push_fit(result.fit, result.stay.effective_thresholds)
    return rules.push_means(result.findings.means, result.stay.effective_thresholds)


def _store_alerts(connection: Connection, group: StayResults, hrv_alerts: list[Alert], now_us: int) -> None:
    """Upsert the last revision of each alert from the monitor and from the HRV rules."""
    monitor_alerts: list[Alert] = []
    for result in group.alerting_results:
        if isinstance(result, MonitorResult):
            monitor_alerts += result.findings.alerts
    stay = group.stay
    record = group.record
    # After a join the record is current, but the monitor of the earlier part gets no data that could end an alert.
    ended_us = stay.ended_us if record.ended_us is None else record.ended_us
    latest = {alerts.alert_id(stay.id, alert): alert for alert in monitor_alerts + hrv_alerts}
    for key, alert in latest.items():
        alerts.upsert(connection, key, record.id, alert, ended_us, now_us)


def _pack_finished_hours(connection: Connection, group: StayResults) -> None:
    """Pack a stay's rows into blocks if an hour has just finished, or if late rows belong to a finished hour."""
    record = group.record
    if record.latest_us is None:
        return
    until_us = points.packed_until_us(record.id, record.latest_us)
    previous_until_us = record.previous_latest_us and points.packed_until_us(record.id, record.previous_latest_us)
    earliest_us = group.rows.earliest_us
    has_finished_hour = previous_until_us is not None and previous_until_us < until_us
    has_late_rows = earliest_us is not None and earliest_us < until_us
    if has_finished_hour or has_late_rows:
        points.pack(connection, record.id, until_us)


def _live_events(group: StayResults) -> Iterator[LiveEvent]:
    """Yield a trend event for each epoch, and then an event for each window."""
    record = group.record
    means_by_epoch: dict[int, dict[str, float | None]] = {}
    for mean in group.rows.means:
        means_by_epoch.setdefault(mean["time_us"], {})[mean["series"]] = mean["value"]
    for end_us in sorted(means_by_epoch):
        trend = {"time": to_datetime(end_us), **means_by_epoch[end_us]}
        yield LiveEvent("trend", record.bed, record.id, json_bytes(trend).decode())
    for row in group.rows.windows:
        window = window_document(row, record.start_us)
        yield LiveEvent("window", record.bed, record.id, json_bytes(window).decode())


def _observe_latency(groups: list[StayResults]) -> None:
    """Add the time from ingest to publication of each group's oldest result to the metrics."""
    published_us = now_us()
    for group in groups:
        received_us = min(result.received_us for result in group.results)
        if received_us:
            metrics.observe("latency", max(published_us - received_us, 0) / SECOND_US)


def _is_backfill(batch: ResultBatch) -> bool:
    return sum(len(entry_data(fields)) for _, fields in batch.entries) > _MAX_LIVE_BATCH_BYTES


def _is_transient(error: Exception) -> bool:
    """Return whether the fault lies with the database or with this version, so that the entry must be retried."""
    if isinstance(error, DataError | IntegrityError):
        return False
    if isinstance(error, ProgrammingError):
        # If there is no code from the server, the driver has refused a value.
        return getattr(error.orig, "sqlstate", None) is not None
    return isinstance(error, DBAPIError | PoolTimeoutError | FormatError | MemoryError | OSError)
