"""Erasing a past stay from everywhere that it is kept.

Deletes what a site has chosen not to keep. By default that is nothing.

The threads that keep watch and deliver webhooks while the API runs.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import redis
from sqlalchemy import ColumnElement, delete, select

from neurobeat_service.pipeline.notify import WebhookSender, address_notices
from neurobeat_service.pipeline.watchdog import Watchdog
from neurobeat_service.settings import Settings, Webhook
from neurobeat_service.store import audit, points, series
from neurobeat_service.store import stays as stays_module
from neurobeat_service.store.database import Database
from neurobeat_service.store.tables import changes, stays
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import DAY_US
from neurobeat_streaming.transport.admin import erase_traces
from neurobeat_streaming.transport.client import Partition
from neurobeat_streaming.transport.health import samples_ahead
from neurobeat_streaming.transport.producer import SampleProducer
from neurobeat_streaming.transport.samples import committed_position
from neurobeat_streaming.workers.runner import describe_error

_LONGEST_WAIT_S = 5


def erase_stay(database: Database, client: redis.Redis, intake: SampleProducer, stay_id: str, by: str) -> None:
    with database.reading() as connection:
        ids = stays_module.ledger_ids(connection, stay_id)
    # Redis first: if that fails, the stay is still listed and can be erased again.
    for ledger in intake.ledgers():
        if any(occupancy.stay.id in ids for occupancy in ledger.occupancies):
            intake.update(ledger.bed, lambda fresh: fresh.forget(ids))
            _wait_for_monitor(client, Partition.of(ledger.bed))
    erase_traces(client, ids)
    with database.writing() as connection:
        if row := stays_module.get(connection, stay_id, lock=True):
            audit.forget(connection, stay_id)
            stays_module.erase(connection, stay_id)
            audit.record(connection, by, "erase", row.bed, stay_id)
    database.drop_old_pages()


def _wait_for_monitor(client: redis.Redis, partition: Partition) -> None:
    number, deadline = samples_ahead(client, partition), time.monotonic() + _LONGEST_WAIT_S
    while committed_position(client, partition) < number and time.monotonic() < deadline:
        time.sleep(0.02)


EVERY_S = 600


@dataclass(frozen=True)
class Retention:
    settings: Settings
    database: Database
    client: redis.Redis
    intake: SampleProducer

    def apply(self) -> None:
        """A stay at a time, so that the recorder never waits long."""
        if days := self.settings.keep_stays_days:
            for stay_id in self._stays(stays.c.ended_us < _ago_us(days)):
                erase_stay(self.database, self.client, self.intake, stay_id, "retention")
        if days := self.settings.keep_beats_days:
            for stay_id in self._stays(stays.c.start_us < _ago_us(days)):
                with self.database.writing() as connection:
                    points.remove(connection, stay_id, (series.BEATS, series.MODELLED), _ago_us(days))
        if days := self.settings.keep_audit_days:
            with self.database.writing() as connection:
                connection.execute(delete(changes).where(changes.c.time_us < _ago_us(days)))

    def _stays(self, which: ColumnElement[bool]) -> list[str]:
        with self.database.reading() as connection:
            return list(connection.scalars(select(stays.c.id).where(which)))


def _ago_us(days: float) -> int:
    return now_us() - round(days * DAY_US)


log = logging.getLogger(__name__)


@contextmanager
def keeping_watch(
    watchdog: Watchdog, database: Database, webhooks: list[Webhook], retention: Retention
) -> Iterator[None]:
    stop = threading.Event()
    tasks: list[tuple[Callable[[], object], float]] = [
        (lambda: watchdog.look(now_us()), 1.0),
        (lambda: address_notices(database, webhooks), 0.25 if webhooks else 5.0),
        (retention.apply, EVERY_S),
        *((WebhookSender(database, webhook).deliver_next, 0.25) for webhook in webhooks),
    ]
    for task, pause_s in tasks:
        threading.Thread(target=_repeat, args=(task, pause_s, stop), daemon=True).start()
    try:
        yield
    finally:
        stop.set()


def _repeat(task: Callable[[], object], pause_s: float, stop: threading.Event) -> None:
    """Without a pause while the task returns something true."""
    last_failure = ""
    while not stop.is_set():
        try:
            is_busy, last_failure = bool(task()), ""
        except Exception as error:
            if describe_error(error) != last_failure:
                log.error("Will try again. %s", last_failure := describe_error(error))
            is_busy = False
        stop.wait(0 if is_busy else pause_s)
