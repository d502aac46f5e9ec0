"""Data retention and the erasure of stays. By default, nothing is deleted."""

import time
from dataclasses import dataclass

import redis
from sqlalchemy import ColumnElement, delete, select

from neurobeat_service.settings import Settings
from neurobeat_service.store import audit, points, series, stays, tables
from neurobeat_service.store.database import Database
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import DAY_US
from neurobeat_streaming.transport.admin import purge_stays
from neurobeat_streaming.transport.client import Partition
from neurobeat_streaming.transport.health import newest_queued_position
from neurobeat_streaming.transport.producer import SampleProducer
from neurobeat_streaming.transport.samples import committed_position

_MONITOR_TIMEOUT_S = 5
_MONITOR_POLL_INTERVAL_S = 0.02


@dataclass(frozen=True)
class Retention:
    """The site's retention policy for stays, beats and the audit trail."""

    settings: Settings
    database: Database
    client: redis.Redis
    producer: SampleProducer

    def apply(self) -> None:
        """Delete what has expired. Each stay has its own transaction, so that the recorder never waits long."""
        if days := self.settings.keep_stays_days:
            for stay_id in self._stay_ids(tables.stays.c.ended_us < _cutoff_us(days)):
                erase_stay(self.database, self.client, self.producer, stay_id, "retention")
        if days := self.settings.keep_beats_days:
            for stay_id in self._stay_ids(tables.stays.c.start_us < _cutoff_us(days)):
                with self.database.writing() as connection:
                    points.remove(connection, stay_id, (series.BEATS, series.MODELLED_RR), _cutoff_us(days))
        if days := self.settings.keep_audit_days:
            with self.database.writing() as connection:
                connection.execute(delete(tables.changes).where(tables.changes.c.time_us < _cutoff_us(days)))

    def _stay_ids(self, condition: ColumnElement[bool]) -> list[str]:
        with self.database.reading() as connection:
            return list(connection.scalars(select(tables.stays.c.id).where(condition)))


def erase_stay(database: Database, client: redis.Redis, producer: SampleProducer, stay_id: str, by: str) -> None:
    """Erase a past stay from Redis and from the store, and record who did it."""
    with database.reading() as connection:
        ledger_ids = stays.ledger_ids(connection, stay_id)

    # Redis comes first. If that fails, the stay is still listed and can be erased again.
    for ledger in producer.ledgers():
        if any(occupancy.stay.id in ledger_ids for occupancy in ledger.occupancies):
            producer.update(ledger.bed, lambda current: current.forget(ledger_ids))
            _wait_for_monitor(client, Partition.of(ledger.bed))
    purge_stays(client, ledger_ids)

    with database.writing() as connection:
        if row := stays.get(connection, stay_id, lock=True):
            audit.redact_stay(connection, stay_id)
            stays.erase(connection, stay_id)
            audit.record(connection, by, "erase", row.bed, stay_id)
    database.truncate_wal()


def _cutoff_us(days: float) -> int:
    return now_us() - round(days * DAY_US)


def _wait_for_monitor(client: redis.Redis, partition: Partition) -> None:
    """Block until the partition's monitor worker has committed all that is queued now, or until a timeout."""
    target_position = newest_queued_position(client, partition)
    deadline = time.monotonic() + _MONITOR_TIMEOUT_S
    while committed_position(client, partition) < target_position and time.monotonic() < deadline:
        time.sleep(_MONITOR_POLL_INTERVAL_S)
