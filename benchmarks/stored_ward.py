"""Fill a store with weeks of a ward in it, far faster than the service could.

Three simulated hours go through the real signal code, and are then repeated back in time from now.
"""

import hashlib
import math
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from neurobeat_service.data_folder import DataFolder
from neurobeat_service.pipeline.recorder import store_results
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
    """Give beds "1" to `beds` one stay each, which reaches to now. Afterwards, run `neurobeat serve` on the folder."""
    folder = DataFolder(Path(data_dir))
    output, fits, status = _simulate_period()
    end_us = now_us() // EPOCH_US * EPOCH_US
    shifts_us = end_us - PERIOD_US * np.arange(math.ceil(days * 86_400 / PERIOD_S) + 1, 1, -1)
    with folder.locked(demo=False), closing(Database(database_url or f"sqlite:///{folder.database}")) as database:
        database.migrate()
        for bed in map(str, range(1, beds + 1)):
            stay_id = hashlib.sha256(bed.encode()).hexdigest()[:16]
            stay = Stay(stay_id, bed, 1, int(shifts_us[0]) + PERIOD_US, end_us, simulated=True)
            last = {mean.channel: replace(mean, end_us=mean.end_us + int(shifts_us[-1])) for mean in output.means}
            with database.writing() as connection:
                _write_series(connection, stay_id, output, shifts_us)
                _write_windows(connection, stay_id, fits, shifts_us)
                store_results(
                    connection, [MonitorResult(stay, status, MonitorOutput(means=list(last.values())))], end_us
                )


def _simulate_period():
    """Simulate two periods and return the output of the second, which has windows and PRx from its start."""
    simulator = Simulator(SCENARIOS["plateau-waves"], span_s=2 * PERIOD_S)
    monitor = BedMonitor()
    output = MonitorOutput()
    for index in range(2 * PERIOD_S // 300):
        step_output = monitor.push(simulator.advance(300))
        if index >= PERIOD_S // 300:
            output.extend(step_output)
    return output, [fit_window(window, "numba") for window in output.windows], monitor.heart.status


def _write_series(connection, stay_id, output, shifts_us):
    beat_columns = [(beats.times_us, beats.rr_ms, beats.status) for beats in output.beats]
    columns = {series.BEATS: [np.concatenate(parts) for parts in zip(*beat_columns, strict=True)]}
    for name in {mean.channel for mean in output.means}:
        means = [(mean.end_us, mean.value, mean.supplied) for mean in output.means if mean.channel == name]
        columns[name] = [np.array(column) for column in zip(*means, strict=True)]
    for name, (times_us, values, flags) in columns.items():
        repeated = np.tile(values, len(shifts_us)), np.tile(flags.astype(np.uint8), len(shifts_us))
        points.merge_into_blocks(
            connection, stay_id, name, points.Points(np.add.outer(shifts_us, times_us).ravel(), *repeated)
        )


def _write_windows(connection, stay_id, fits, shifts_us):
    rows = series.SeriesRows()
    for shift_us in shifts_us.tolist():
        for fit in fits:
            rows.add_fit(stay_id, replace(fit, start_us=fit.start_us + shift_us, end_us=fit.end_us + shift_us))
    rows.write(connection)
