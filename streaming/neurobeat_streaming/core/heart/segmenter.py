"""Segmentation of the RR series into overlapping windows, and the decision to withhold a window.

Short gaps in the series are filled by linear interpolation. After a long gap, the series starts again.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US, Floats, Times
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart import rr_correction
from neurobeat_streaming.core.heart.kernels import inner, kernel
from neurobeat_streaming.core.heart.rhythm import RhythmHistory
from neurobeat_streaming.core.heart.rr_correction import MEASURED_MS, SINUS_MS, RrIntervals
from neurobeat_streaming.core.heart.types import (
    AFTER_ECTOPIC,
    ECTOPIC,
    FIRST,
    NORMAL,
    POOR_SIGNAL,
    SHORT,
    Codes,
    HeartSettings,
    Indices,
    RrWindow,
)

# An RR series has a column for each interval, and these rows. All values fit in 32 bits.
RrSeries = NDArray[np.int32]
RR_US = 0  # The interval that is modelled.
ELAPSED_US = 1  # The time that passed, which can differ from RR_US at a corrected interval.
STATUS = 2

# The indices of a cursor, which is the state of `_extend_series`. A new cursor is three zeros.
END_US = 0  # The end of the series.
_GAP_END_US = 1  # The end of the gap that follows the series. It equals END_US if there is no gap.
_LAST_RR_US = 2  # The last interval, or 0 if the series is empty.

_MIN_INTERPOLATED_RR_US = 200_000
_MAX_BATCH_INTERVALS = 4096
_MAX_MERGED_INTERVALS = 3  # RR correction merges up to this many measured intervals into one.


@saved(name="Segmenter")
@dataclass
class Segmenter:
    """Cuts a stream of RR intervals into rolling windows."""

    series: RrSeries = field(default_factory=lambda: np.zeros((3, 0), np.int32))  # At most one window's length.
    count: int = 0  # The number of intervals since the series last started.
    cursor: Indices = field(default_factory=lambda: np.zeros(3, np.int64))
    rhythms: RhythmHistory = field(default_factory=RhythmHistory)
    withheld: str | None = None  # The reason why the latest window was withheld.

    @property
    def end_us(self) -> int:
        """The time at which the last interval of the series ends."""
        return int(self.cursor[END_US])

    def push(self, intervals: RrIntervals, settings: HeartSettings) -> list[RrWindow]:
        """Add intervals, and return the windows that they complete."""
        batches = series_batches(
            intervals.times_us, intervals.values, intervals.status, modelled_column(settings), settings, self.cursor
        )
        windows: list[RrWindow] = []
        for rows, added, restarts in batches:
            self.rhythms.push(intervals.times_us[rows], intervals.values[rows, MEASURED_MS], intervals.flags[rows])
            windows += self._append(added, settings)
            if restarts:
                self.series = self.series[:, :0]
                self.count = 0
                self.withheld = None
        return windows

    def _append(self, added: RrSeries, settings: HeartSettings) -> list[RrWindow]:
        """Extend the series, and return the windows that end in the added part."""
        series = np.concatenate((self.series, added), axis=1)
        min_beats = settings.shortest_window_beats
        hop_beats = settings.hop_beats
        windows_so_far = max((self.count - min_beats) // hop_beats + 1, 0)
        self.count += added.shape[1]
        # The values of `count` at which the new windows end.
        end_counts = range(min_beats + windows_so_far * hop_beats, self.count + 1, hop_beats)
        windows = []
        if end_counts:
            edges_us = interval_edges_us(series, self.end_us)
            for end_count in end_counts:
                stop = series.shape[1] - (self.count - end_count)
                first = max(stop - settings.longest_window_beats, 0)
                start_us = int(edges_us[first])
                end_us = int(edges_us[stop])
                windows.append(make_window(series[:, first:stop], start_us, end_us, self.rhythms, settings))
            self.withheld = windows[-1].withheld
        self.series = series[:, -settings.longest_window_beats :].copy()
        self.rhythms.trim(_MAX_MERGED_INTERVALS * settings.longest_window_beats)
        return windows


def make_window(
    series: RrSeries, start_us: int, end_us: int, rhythms: RhythmHistory, settings: HeartSettings
) -> RrWindow:
    """Make a window from a series: apply the chosen rule of RR correction, and decide whether to withhold it."""
    rr_ms = series[RR_US] / 1000
    status = series[STATUS]
    is_corrected = status != NORMAL if settings.repair_rule == "pattern" else status == POOR_SIGNAL
    withheld = rhythms.reason_to_withhold(start_us, end_us)
    if settings.repair_rule == "mad":
        is_corrected |= rr_correction.outside_mad(rr_ms)
        rr_ms = rr_correction.interpolate_outliers(rr_ms, is_corrected)
    elif settings.repair_rule == "median_sd":
        is_outlier = rr_correction.outside_median_sd(rr_ms)
        if is_outlier.any():
            is_corrected |= is_outlier
            withheld = withheld or "outliers"
    if np.count_nonzero(is_corrected) > settings.largest_repaired_share * len(rr_ms):
        withheld = withheld or _main_cause(status[is_corrected])
    return RrWindow(start_us, end_us, rr_ms, is_corrected, withheld)


def modelled_column(settings: HeartSettings) -> int:
    """Return the column of `RrIntervals.values` that windows use. The papers' rules start from measured intervals."""
    return SINUS_MS if settings.repair_rule == "pattern" else MEASURED_MS


def interval_edges_us(series: RrSeries, end_us: int) -> Times:
    """Return the start of the first interval and the end of each, for a series that ends at `end_us`."""
    elapsed_us = np.concatenate(([0], np.cumsum(series[ELAPSED_US], dtype=np.int64)))
    edges_us: Times = elapsed_us + (end_us - elapsed_us[-1])
    return edges_us


def series_batches(
    times_us: Times, values: Floats, status: Codes, column: int, settings: HeartSettings, cursor: Indices
) -> Iterator[tuple[slice, RrSeries, bool]]:
    """Convert beats into an RR series with `_extend_series`, one batch at a time.

    Yields the rows of each batch, its columns, and whether a long gap follows it.
    """
    max_gap_us = round(settings.longest_gap_s * SECOND_US)
    first = 0
    while first < len(times_us):
        stop, added, restarts = _extend_series(times_us, values, status, column, first, max_gap_us, cursor)
        yield slice(first, stop), added, restarts
        first = stop


@kernel
def _extend_series(
    times_us: Times, values: Floats, status: Codes, column: int, first: int, longest_gap_us: int, cursor: Indices
) -> tuple[int, RrSeries, bool]:
    """Convert a batch of beats, from row `first` on, into columns of an RR series, and fill the short gaps.

    The intervals are read from `values[:, column]`, in ms. `cursor` is updated in place. Returns the row at which the
    next call must continue, the new columns, and whether a long gap starts a new series at that row.
    """
    max_count = min(len(times_us) - first, _MAX_BATCH_INTERVALS)
    series = np.empty((3, max_count + longest_gap_us // _MIN_INTERPOLATED_RR_US + 2), np.int32)
    count = 0
    for row in range(first, len(times_us)):
        is_gap_long = cursor[_GAP_END_US] - cursor[END_US] > longest_gap_us
        if status[row] == FIRST or status[row] == POOR_SIGNAL:
            cursor[_GAP_END_US] = times_us[row]
            if cursor[_LAST_RR_US] == 0:
                cursor[END_US] = times_us[row]
        elif count >= max_count or (is_gap_long and count):
            return row, series[:, :count], False
        elif is_gap_long:
            cursor[END_US] = cursor[_GAP_END_US]
            cursor[_LAST_RR_US] = 0
            return row, series[:, :count], True
        elif not math.isnan(values[row, column]):
            rr_us = max(round(values[row, column] * 1000), 1)
            count += _interpolate_gap(series[:, count:], rr_us, cursor)
            series[RR_US, count] = rr_us
            series[ELAPSED_US, count] = times_us[row] - cursor[_GAP_END_US]
            series[STATUS, count] = status[row]
            cursor[END_US] = times_us[row]
            cursor[_GAP_END_US] = times_us[row]
            cursor[_LAST_RR_US] = rr_us
            count += 1
    return len(times_us), series[:, :count], False


@inner
def _interpolate_gap(series: RrSeries, next_rr_us: int, cursor: Indices) -> int:
    """Fill the cursor's gap with intervals on the line from the last interval to the next, and return their number."""
    gap_us = cursor[_GAP_END_US] - cursor[END_US]
    if not gap_us:
        return 0
    last_rr_us = cursor[_LAST_RR_US]
    mean_rr_us = max((last_rr_us + next_rr_us) / 2, _MIN_INTERPOLATED_RR_US)
    parts = max(round(gap_us / mean_rr_us), 1)
    for part in range(parts):
        series[RR_US, part] = last_rr_us + (next_rr_us - last_rr_us) * (part + 1) // (parts + 1)
        series[ELAPSED_US, part] = gap_us * (part + 1) // parts - gap_us * part // parts
        series[STATUS, part] = POOR_SIGNAL
    return int(parts)


def _main_cause(statuses: NDArray[np.int32]) -> str:
    """Return the key in REASONS that explains most of the corrected intervals with these statuses."""
    counts = np.bincount(statuses, minlength=AFTER_ECTOPIC + 1)
    half = len(statuses) / 2
    if counts[POOR_SIGNAL] > half:
        return "noise"
    if counts[ECTOPIC] + counts[AFTER_ECTOPIC] + counts[SHORT] > half:
        return "ectopy"
    return "repairs"
