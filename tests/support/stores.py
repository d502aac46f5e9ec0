"""A store that is filled as the recorder would, with no server."""

from dataclasses import replace

from neurobeat_service.pipeline.recorder import store
from neurobeat_service.store.database import Database
from neurobeat_streaming.core.heart import HeartStatus
from neurobeat_streaming.core.stays.stay import Stay
from neurobeat_streaming.core.window_fit import WindowFit, fit_window
from neurobeat_streaming.transport.messages import FitResult, MonitorResult

STAY = Stay("a" * 16, "1", revision=1, start_us=0)


def new_store(folder):
    database = Database(f"sqlite:///{folder}/store.sqlite")
    database.migrate()
    return database


def filled(database, stay, findings):
    """A window is fitted here, unless it is a fit already."""
    fits = [window if isinstance(window, WindowFit) else fit_window(window, "numba") for window in findings.windows]
    observed = MonitorResult(stay, HeartStatus("ok", ""), replace(findings, windows=[]))
    with database.writing() as connection:
        store(connection, [observed, *(FitResult(stay, fit) for fit in fits)], 0)
