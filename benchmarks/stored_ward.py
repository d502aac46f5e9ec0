"""Writes a store with weeks of a ward in it, far faster than the service could.

Three simulated hours go through the real signal code, and are then repeated back in time from now.
"""

import hashlib
import math
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from neurobeat_service.data_folder import DataFolder
from neurobeat_service.pipeline.recorder import store
from neurobeat_service.store import points, series
from neurobeat_service.store.database import Database
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.stays.stay import Stay
from neurobeat_streaming.core.trends.grid import EPOCH_US
from neurobeat_streaming.core.window_fit import fit_window
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from neurobeat_streaming.transport.messages import MonitorResult

PERIOD_S = 3 * 3600
PERIOD_US = PERIOD_S * SECOND_US


def fill(data_dir, beds, days, database_url=None):
    """Beds "1" to `beds`, each with one stay that reaches to now. Start `neurobeat serve` on the folder afterwards."""
    folder = DataFolder(Path(data_dir))
    findings, fits, status = _one_period()
    end_us = now_us() // EPOCH_US * EPOCH_US
    shifts_us = end_us - PERIOD_US * np.arange(math.ceil(days * 86_400 / PERIOD_S) + 1, 1, -1)
    with folder.held(demo=False), closing(Database(database_url or f"sqlite:///{folder.database}")) as database:
        database.migrate()
        for bed in map(str, range(1, beds + 1)):
            key = hashlib.sha256(bed.encode()).hexdigest()[:16]
            stay = Stay(key, bed, 1, int(shifts_us[0]) + PERIOD_US, end_us, simulated=True)
            last = {mean.channel: replace(mean, end_us=mean.end_us + int(shifts_us[-1])) for mean in findings.means}
            with database.writing() as connection:
                _write_series(connection, key, findings, shifts_us)
                _write_windows(connection, key, fits, shifts_us)
                store(connection, [MonitorResult(stay, status, MonitorOutput(means=list(last.values())))], end_us)


def _one_period():
    """The second period, so that windows and PRx are there from its start."""
    simulator, monitor, findings = (
        Simulator(SCENARIOS["plateau-waves"], span_s=2 * PERIOD_S),
        BedMonitor(),
        MonitorOutput(),
    )
    for index in range(2 * PERIOD_S // 300):
        found = monitor.push(simulator.advance(300))
        if index >= PERIOD_S // 300:
            findings.extend(found)
    return findings, [fit_window(window, "numba") for window in findings.windows], monitor.heart.status


def _write_series(connection, key, findings, shifts_us):
    columns = {
        series.BEATS: [
            np.concatenate(part) for part in zip(*(vars(run).values() for run in findings.beats), strict=True)
        ][:3]
    }
    for name in {mean.channel for mean in findings.means}:
        own = [(mean.end_us, mean.value, mean.supplied) for mean in findings.means if mean.channel == name]
        columns[name] = [np.array(column) for column in zip(*own, strict=True)]
    for name, (times_us, values, flags) in columns.items():
        repeated = np.tile(values, len(shifts_us)), np.tile(flags.astype(np.uint8), len(shifts_us))
        points.merge(connection, key, name, points.Points(np.add.outer(shifts_us, times_us).ravel(), *repeated))


def _write_windows(connection, key, fits, shifts_us):
    rows = series.NewRows()
    for shift_us in shifts_us.tolist():
        for fit in fits:
            rows.add_fit(key, replace(fit, start_us=fit.start_us + shift_us, end_us=fit.end_us + shift_us))
    rows.store(connection)
