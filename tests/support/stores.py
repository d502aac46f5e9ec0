"""A SQLite store that is filled by the recorder's own code, without a running service."""

from dataclasses import replace

from neurobeat_service.pipeline.recorder import store_results
from neurobeat_service.store.database import Database
from neurobeat_streaming.core.heart import HeartStatus
from neurobeat_streaming.core.stays.stay import Stay
from neurobeat_streaming.core.window_fit import WindowFit, fit_window
from neurobeat_streaming.transport.messages import FitResult, MonitorResult

STAY = Stay("a" * 16, "1", revision=1, start_us=0)


def new_store(folder):
    """Create an empty store in a folder."""
    database = Database(f"sqlite:///{folder}/store.sqlite")
    database.migrate()
    return database


def store_output(database, stay, output):
    """Store a monitor's output. Each window is fitted here, unless it is a fit already."""
    fits = [window if isinstance(window, WindowFit) else fit_window(window, "numba") for window in output.windows]
    result = MonitorResult(stay, HeartStatus("ok", ""), replace(output, windows=[]))
    with database.writing() as connection:
        store_results(connection, [result, *(FitResult(stay, fit) for fit in fits)], 0)
