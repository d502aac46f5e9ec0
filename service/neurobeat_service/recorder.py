"""The recorder role: stores results, then announces what it stored."""

import threading
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass

import redis
from sqlalchemy.exc import DataError, DBAPIError, IntegrityError, ProgrammingError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from neurobeat_service.alerting.news import announce_news
from neurobeat_service.documents import json_bytes, window_document
from neurobeat_service.store.database import Database
from neurobeat_service.store.results import Stored, store
from neurobeat_service.times import now_us, to_datetime
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.saving import FormatError, load
from neurobeat_streaming.transport import tallies
from neurobeat_streaming.transport.aside import set_aside
from neurobeat_streaming.transport.keys import Partition
from neurobeat_streaming.transport.live import Announcement, Announcer
from neurobeat_streaming.transport.messages import Result
from neurobeat_streaming.transport.results import BATCH, Batch, commit_results, read_results
from neurobeat_streaming.workers.crew import failed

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
        announce_news(self._database, Announcer(self._client))
        by_partition = {batch.partition: batch for batch in batches}
        for item in stored:
            # Late data of a past stay is not announced: under the bed's name it would show as the next patient's.
            if item.home.ended_us is None:
                self._add_announcements(by_partition.get(Partition.of(item.stay.bed), batches[0]), item)
        commit_results(self._client, batches)
        time_us = now_us()
        for item in stored:
            if received_us := min(result.received_us for result in item.results):
                tallies.observe("latency", max(time_us - received_us, 0) / SECOND_US)

    def _add_announcements(self, batch: Batch, stored: Stored) -> None:
        try:
            batch.announcements += _announce(stored)
        except Exception as error:
            set_aside(self._client, batch.partition, failed("recorder", stored.stay, error), b"")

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
                set_aside(self._client, entries[0][0].partition, failed("recorder", stay, error), entries[0][1])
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


def _announce(stored: Stored) -> Iterator[Announcement]:
    home = stored.home
    steps: dict[int, dict[str, float]] = {}
    for mean in stored.rows.means:
        steps.setdefault(mean["time_us"], {})[mean["series"]] = mean["value"]
    for end_us in sorted(steps):
        yield Announcement(
            "trend", home.bed, home.id, json_bytes({"time": to_datetime(end_us), **steps[end_us]}).decode()
        )
    for row in stored.rows.windows:
        yield Announcement("window", home.bed, home.id, json_bytes(window_document(row, home.start_us)).decode())
