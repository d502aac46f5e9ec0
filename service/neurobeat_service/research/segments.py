"""Rebuilds windows from past beats, and cuts a patient's beats into fixed or adaptive segments.

A segment is a window that overlaps no other. Bridging, RR correction and withholding are the live segmenter's.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from neurobeat_models import ModelError, adaptive_segments
from neurobeat_service.research.patient import PatientData
from neurobeat_streaming.core.chunks import DAY_US, HOUR_US, Times
from neurobeat_streaming.core.heart import Beats, HeartSettings, RrWindow
from neurobeat_streaming.core.heart.rhythm import RhythmHistory
from neurobeat_streaming.core.heart.segmenter import (
    END_US,
    RR_US,
    RrSeries,
    interval_edges_us,
    make_window,
    series_batches,
)
from neurobeat_streaming.core.heart.types import FIRST
from neurobeat_streaming.core.window_fit import WindowFit, fit_window

MIN_SEGMENT_BEATS = 512
FULL_SEGMENT_BEATS = 1024


@dataclass(frozen=True)
class IntervalRun:
    """Consecutive RR intervals with no long gap."""

    columns: RrSeries  # One column for each interval, as in the segmenter.
    edges_us: Times  # The start of the first interval, and the end of each.
    rhythms: RhythmHistory

    def __len__(self) -> int:
        return len(self.edges_us) - 1

    def window(self, patient: PatientData, first: int = 0, stop: int | None = None) -> RrWindow:
        """Make a window of the intervals from `first` up to `stop`, by the rules of a rolling window."""
        stop = len(self) if stop is None else min(stop, len(self))
        start_us, end_us = self.edges_us[[first, stop]].tolist()
        window = make_window(self.columns[:, first:stop], start_us, end_us, self.rhythms, patient.heart)
        return replace(window, withheld=window.withheld or _ecg_withholding_reason(patient, end_us))


def bridge_beats(beats: Beats, heart: HeartSettings) -> list[tuple[RrSeries, Times]]:
    """Turn beats into intervals, bridging short gaps and splitting at long ones.

    Returns the columns and the edges of each run that has any intervals, as in `IntervalRun`.
    """
    status = beats.status.copy()
    status[:1] = FIRST
    values = beats.modelled_ms.reshape(-1, 1)
    cursor = np.zeros(3, np.int64)
    runs = []
    pieces = []
    previous_end_us = 0
    for rows, piece, restarts in series_batches(beats.times_us, values, status, 0, heart, cursor):
        pieces.append(piece)
        if restarts or rows.stop == len(status):
            # A restart has already moved the cursor past the gap.
            end_us = previous_end_us if restarts else int(cursor[END_US])
            columns = np.concatenate(pieces, axis=1)
            if columns.size:
                runs.append((columns, interval_edges_us(columns, end_us)))
            pieces = []
        previous_end_us = int(cursor[END_US])
    return runs


def interval_runs(beats: Beats, heart: HeartSettings) -> list[IntervalRun]:
    """Split beats into runs of intervals, in time order, and classify their rhythm."""
    measured_ms = np.where(np.isnan(beats.rr_ms[1:]), np.nan, np.diff(beats.times_us) / 1000)
    rhythms = RhythmHistory()
    rhythms.push(beats.times_us[1:], measured_ms, np.zeros(len(measured_ms), np.uint8))
    return [IntervalRun(columns, edges_us, rhythms) for columns, edges_us in bridge_beats(beats, heart)]


def read_interval_runs(patient: PatientData, start_us: int, end_us: int) -> list[IntervalRun]:
    """Read a patient's beats in a span as runs of intervals."""
    return interval_runs(patient.read_beats(start_us, end_us), patient.heart)


def fit_adaptive_segments(patient: PatientData) -> list[WindowFit]:
    """Fit segments of 512 to 3000 beats, cut where AIC prefers two models to one."""
    return _fit_segments(patient, _adaptive_slices)


def fit_fixed_segments(patient: PatientData) -> list[WindowFit]:
    """Fit segments of 1024 beats."""
    return _fit_segments(patient, _fixed_slices)


def _fit_segments(patient: PatientData, split: Callable[[IntervalRun], list[slice]]) -> list[WindowFit]:
    return [
        fit_window(run.window(patient, segment.start, segment.stop), patient.engine)
        for run in _runs_by_day(patient)
        for segment in split(run)
    ]


def _runs_by_day(patient: PatientData) -> Iterator[IntervalRun]:
    """Read one day at a time, so that memory does not grow with the stay."""
    days = np.unique((patient.means.times_us - patient.start_us) // DAY_US).tolist()
    for day in days:
        start_us = patient.start_us + day * DAY_US
        end_us = start_us + DAY_US
        # A last day of a few minutes would make no segment, so one of under an hour is read with the day before.
        if day - 1 in days and patient.end_us < start_us + HOUR_US:
            return
        if patient.end_us < end_us + HOUR_US:
            end_us += 2 * HOUR_US
        yield from read_interval_runs(patient, start_us, end_us)


def _adaptive_slices(run: IntervalRun) -> list[slice]:
    try:
        return adaptive_segments(run.columns[RR_US] / 1000, shortest=MIN_SEGMENT_BEATS)
    except ModelError:  # The run is too short, or constant.
        return _fixed_slices(run)


def _fixed_slices(run: IntervalRun) -> list[slice]:
    stops = range(FULL_SEGMENT_BEATS, len(run) + 1, FULL_SEGMENT_BEATS)
    return [slice(stop - FULL_SEGMENT_BEATS, stop) for stop in stops]


def _ecg_withholding_reason(patient: PatientData, time_us: int) -> str | None:
    """Return the reason why the rolling window at this time was withheld, if only the ECG could show it.

    Pacing spikes and imprecise beat timing leave no trace in the stored beats.
    """
    if not patient.windows:
        return None
    index = bisect_left(patient.windows, time_us, key=lambda window: window.end_us)
    window = patient.windows[min(index, len(patient.windows) - 1)]
    hop_us = (window.end_us - window.start_us) * patient.heart.hop_beats // window.beats
    is_near = window.start_us < time_us <= window.end_us + 2 * hop_us
    has_few_repairs = window.repaired <= patient.heart.largest_repaired_share * window.beats
    has_imprecise_timing = window.reason == "noise" and has_few_repairs
    return window.reason if is_near and (window.reason == "paced" or has_imprecise_timing) else None
