"""Detection of plateau waves in the 10 s means of ICP."""

from dataclasses import dataclass

import numpy as np

from neurobeat_service.research.patient import PatientData
from neurobeat_streaming.core.alerts.alert import MAX_GAP_US, DurationCounter
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS
from neurobeat_streaming.core.chunks import MAX_TIME_US, MIN_TIME_US, MINUTE_US, Floats, Times
from neurobeat_streaming.core.trends.grid import EPOCH_US

# The papers' levels of ICP, whatever a bed's alert thresholds are.
HIGH_ICP_MMHG = DEFAULT_THRESHOLDS.plateau_wave_mmhg
NORMAL_ICP_MMHG = 20.0

# A shorter dip in ICP does not end a wave.
_MIN_PAUSE_US = 3 * MINUTE_US


@dataclass(frozen=True)
class PlateauWave:
    """A time in which ICP was 40 mmHg or more, with the rise before it and the fall after it."""

    number: int
    start_us: int
    end_us: int
    rise_us: int  # When ICP rose past 20 mmHg.
    fall_us: int  # When ICP fell below 20 mmHg.
    own_start: bool  # ICP was not below 20 mmHg since the previous wave, so `rise_us` is `start_us`.
    own_end: bool  # ICP was not below 20 mmHg until the next wave, so `fall_us` is `end_us`.
    start_seen: bool  # There is ICP just before the start.
    end_seen: bool  # There is ICP just after the end.
    confirmed: bool  # ICP stayed high for 5 min.
    peak_mmhg: float


@dataclass
class _HighRun:
    """A time of high ICP, which grows while the means are scanned."""

    start_us: int
    end_us: int
    confirmed: bool = False


def find_waves(patient: PatientData) -> list[PlateauWave]:
    """Find a patient's plateau waves, in time order and numbered from 1."""
    times_us, icp = patient.channel("icp")
    runs = _find_high_runs(times_us, icp) if np.any(icp >= HIGH_ICP_MMHG) else []
    waves = []
    for index, run in enumerate(runs):
        previous_end_us = runs[index - 1].end_us if index else MIN_TIME_US
        next_start_us = runs[index + 1].start_us if index + 1 < len(runs) else MAX_TIME_US
        waves.append(_to_wave(patient, index + 1, run, previous_end_us, next_start_us))
    return waves


def _find_high_runs(times_us: Times, icp: Floats) -> list[_HighRun]:
    """Find the times of high ICP. Their duration is counted as for the `plateau_wave` alert."""
    counter = DurationCounter()
    runs: list[_HighRun] = []
    for end_us, is_high in zip(times_us.tolist(), (icp >= HIGH_ICP_MMHG).tolist(), strict=True):
        counter.add(end_us, is_high)
        if counter.has_surely_reached(DEFAULT_THRESHOLDS.plateau_wave_s):
            if not runs or counter.since_us - runs[-1].end_us >= _MIN_PAUSE_US:
                runs.append(_HighRun(counter.since_us, end_us))
            runs[-1].end_us = end_us
            runs[-1].confirmed |= counter.has_surely_reached(DEFAULT_THRESHOLDS.plateau_confirmed_s)
    return runs


def _to_wave(patient: PatientData, number: int, run: _HighRun, previous_end_us: int, next_start_us: int) -> PlateauWave:
    """Find the rise and the fall of a run, between the runs before and after it."""
    before_us, icp_before = patient.channel("icp", previous_end_us, run.start_us)
    _, icp_during = patient.channel("icp", run.start_us, run.end_us)
    after_us, icp_after = patient.channel("icp", run.end_us, next_start_us)
    normal_ends_us = before_us[icp_before < NORMAL_ICP_MMHG]
    normal_starts_us = after_us[icp_after < NORMAL_ICP_MMHG] - EPOCH_US
    return PlateauWave(
        number=number,
        start_us=run.start_us,
        end_us=run.end_us,
        rise_us=int(normal_ends_us[-1]) if len(normal_ends_us) else run.start_us,
        fall_us=int(normal_starts_us[0]) if len(normal_starts_us) else run.end_us,
        own_start=not len(normal_ends_us),
        own_end=not len(normal_starts_us),
        start_seen=bool(np.any(run.start_us - before_us[-1:] <= MAX_GAP_US)),
        end_seen=bool(np.any(after_us[:1] - EPOCH_US - run.end_us <= MAX_GAP_US)),
        confirmed=run.confirmed,
        peak_mmhg=float(icp_during.max()),
    )
