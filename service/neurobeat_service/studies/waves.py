"""Finds plateau waves in the 10 s means of ICP."""

from dataclasses import dataclass

import numpy as np

from neurobeat_service.studies.subject import Subject
from neurobeat_streaming.core.alerts.counting import LONGEST_GAP_US, Count
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS
from neurobeat_streaming.core.chunks import MINUTE_US, Floats, Times
from neurobeat_streaming.core.trends.grid import STEP_US

# The papers' levels, whatever a bed's alerts are set to.
HIGH_MMHG, NORMAL_MMHG = DEFAULT_THRESHOLDS.plateau_wave_mmhg, 20.0
_SHORTEST_PAUSE_US = 3 * MINUTE_US


@dataclass(frozen=True)
class Wave:
    """ICP was at or over 40 from `start_us` to `end_us`. It rose past 20 at `rise_us`, and fell under at `fall_us`.

    Where it was not under 20 since the last wave, or until the next, that moment is the wave's own edge.
    `confirmed` says that it stayed high for 5 min. An edge is not seen if ICP is missing beside it.
    """

    number: int
    start_us: int
    end_us: int
    rise_us: int
    fall_us: int
    own_start: bool
    own_end: bool
    start_seen: bool
    end_seen: bool
    confirmed: bool
    peak_mmhg: float


@dataclass
class _Run:
    start_us: int
    end_us: int
    confirmed: bool = False


def find_waves(subject: Subject) -> list[Wave]:
    """In time order, numbered from 1."""
    times_us, icp = subject.channel("icp")
    runs = _high_runs(times_us, icp) if np.any(icp >= HIGH_MMHG) else []
    since_us, until_us = [-(2**62), *(run.end_us for run in runs)], [*(run.start_us for run in runs[1:]), 2**62]
    return [_wave(subject, k + 1, run, since_us[k], until_us[k]) for k, run in enumerate(runs)]


def _high_runs(times_us: Times, icp: Floats) -> list[_Run]:
    """Time is counted as for the `plateau_wave` alert."""
    count, runs = Count(), list[_Run]()
    for end_us, is_high in zip(times_us.tolist(), (icp >= HIGH_MMHG).tolist(), strict=True):
        count.add(end_us, is_high)
        if count.has_surely_reached(DEFAULT_THRESHOLDS.plateau_wave_s):
            if not runs or count.since_us - runs[-1].end_us >= _SHORTEST_PAUSE_US:
                runs.append(_Run(count.since_us, end_us))
            runs[-1].end_us = end_us
            runs[-1].confirmed |= count.has_surely_reached(DEFAULT_THRESHOLDS.plateau_confirmed_s)
    return runs


def _wave(subject: Subject, number: int, run: _Run, since_us: int, until_us: int) -> Wave:
    before_us, before = subject.channel("icp", since_us, run.start_us)
    after_us, after = subject.channel("icp", run.end_us, until_us)
    rises_us, falls_us = before_us[before < NORMAL_MMHG], after_us[after < NORMAL_MMHG] - STEP_US
    return Wave(
        number=number,
        start_us=run.start_us,
        end_us=run.end_us,
        rise_us=int(rises_us[-1]) if len(rises_us) else run.start_us,
        fall_us=int(falls_us[0]) if len(falls_us) else run.end_us,
        own_start=not len(rises_us),
        own_end=not len(falls_us),
        start_seen=bool(np.any(run.start_us - before_us[-1:] <= LONGEST_GAP_US)),
        end_seen=bool(np.any(after_us[:1] - STEP_US - run.end_us <= LONGEST_GAP_US)),
        confirmed=run.confirmed,
        peak_mmhg=float(subject.channel("icp", run.start_us, run.end_us)[1].max()),
    )
