"""The API process's background threads, which run the watchdog, webhook delivery and retention."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from neurobeat_service.pipeline.notify import WebhookSender, fan_out_webhooks
from neurobeat_service.pipeline.retention import Retention
from neurobeat_service.pipeline.watchdog import Watchdog
from neurobeat_service.settings import Webhook
from neurobeat_service.store.database import Database
from neurobeat_service.times import now_us
from neurobeat_streaming.workers.runner import describe_error

log = logging.getLogger(__name__)

_RETENTION_INTERVAL_S = 600
_WATCHDOG_INTERVAL_S = 1.0
_WEBHOOK_INTERVAL_S = 0.25
# With no webhooks, the fan-out only discards messages.
_DISCARD_INTERVAL_S = 5.0


@contextmanager
def run_background_tasks(
    watchdog: Watchdog, database: Database, webhooks: list[Webhook], retention: Retention
) -> Iterator[None]:
    """Run the watchdog, webhook delivery and retention in background threads while the block lasts."""
    stop = threading.Event()
    fan_out_interval_s = _WEBHOOK_INTERVAL_S if webhooks else _DISCARD_INTERVAL_S
    tasks: list[tuple[Callable[[], object], float]] = [
        (lambda: watchdog.run_checks(now_us()), _WATCHDOG_INTERVAL_S),
        (lambda: fan_out_webhooks(database, webhooks), fan_out_interval_s),
        (retention.apply, _RETENTION_INTERVAL_S),
        *((WebhookSender(database, webhook).deliver_next, _WEBHOOK_INTERVAL_S) for webhook in webhooks),
    ]
    for task, interval_s in tasks:
        threading.Thread(target=_run_periodically, args=(task, interval_s, stop), daemon=True).start()
    try:
        yield
    finally:
        stop.set()


def _run_periodically(task: Callable[[], object], interval_s: float, stop: threading.Event) -> None:
    """Repeat a task until `stop` is set, with no pause while it returns a true value. Log a repeated error once."""
    last_failure = ""
    while not stop.is_set():
        try:
            is_busy = bool(task())
            last_failure = ""
        except Exception as error:
            is_busy = False
            failure = describe_error(error)
            if failure != last_failure:
                log.error("Will try again. %s", failure)
            last_failure = failure
        stop.wait(0 if is_busy else interval_s)
