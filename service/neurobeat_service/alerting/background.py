"""The threads that keep watch and deliver webhooks while the API runs."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from neurobeat_service.alerting.watchdog import Watchdog
from neurobeat_service.alerting.webhooks import Courier, address_notices
from neurobeat_service.keeping.retention import EVERY_S, Retention
from neurobeat_service.settings import Webhook
from neurobeat_service.store.database import Database
from neurobeat_service.times import now_us
from neurobeat_streaming.workers.crew import describe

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
        *((Courier(database, webhook).deliver_next, 0.25) for webhook in webhooks),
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
            if describe(error) != last_failure:
                log.error("Will try again. %s", last_failure := describe(error))
            is_busy = False
        stop.wait(0 if is_busy else pause_s)
