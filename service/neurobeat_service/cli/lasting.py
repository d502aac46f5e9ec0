"""What every process of a running service does."""

import os
import signal
import threading

from neurobeat_service.logs import set_up_logs
from neurobeat_service.settings import Settings


def settle_in(part: str, settings: Settings) -> None:
    """Its files are private, and its log says which part it is."""
    os.umask(0o077)
    set_up_logs(part, settings.log_format)


def stop_on_signal() -> threading.Event:
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        # From a thread: the handler may have interrupted a wait that holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    return stop
