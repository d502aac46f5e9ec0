"""Makes one unbroken series of the intervals, with short gaps bridged by a straight line.

Cuts the stream of intervals into overlapping windows, and says which of them must not be fitted.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US, Floats, Times
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart import rhythm, rr_correction
from neurobeat_streaming.core.heart.kernels import inner, kernel
from neurobeat_streaming.core.heart.rr_correction import MEASURED_MS, SINUS_MS, Intervals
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
    Window,
)

# A series has a column for each interval, and these rows. All are small enough for 32 bits.
Series = NDArray[np.int32]
RR_US, ELAPSED_US, STATUS = range(3)

# A cursor holds the end of the series, the end of any gap that follows it, and its last interval, or 0.
END_US, _GAP_END_US, _LAST_RR_US = range(3)

SHORTEST_BRIDGING_US = 200_000
BATCH = 4096


@kernel
def next_columns(
    times_us: Times, values: Floats, status: Codes, column: int, first: int, longest_gap_us: int, cursor: Indices
) -> tuple[int, Series, bool]:
    """The row at which it stopped, the new columns, and whether a long gap restarts the series there."""
    room = min(len(times_us) - first, BATCH)
    series = np.empty((3, room + longest_gap_us // SHORTEST_BRIDGING_US + 2), np.int32)
    count = 0
    for row in range(first, len(times_us)):
        is_gap_long = cursor[_GAP_END_US] - cursor[END_US] > longest_gap_us
        if status[row] == FIRST or status[row] == POOR_SIGNAL:
            cursor[_GAP_END_US] = times_us[row]
            if cursor[_LAST_RR_US] == 0:
                cursor[END_US] = times_us[row]
        elif count >= room or (is_gap_long and count):
            return row, series[:, :count], False
        elif is_gap_long:
            cursor[END_US], cursor[_LAST_RR_US] = cursor[_GAP_END_US], 0
            return row, series[:, :count], True
        elif not math.isnan(values[row, column]):
            rr_us = max(round(values[row, column] * 1000), 1)
            count += _bridge(series[:, count:], rr_us, cursor)
            series[RR_US, count], series[STATUS, count] = rr_us, status[row]
            series[ELAPSED_US, count] = times_us[row] - cursor[_GAP_END_US]
            cursor[END_US], cursor[_GAP_END_US], cursor[_LAST_RR_US] = times_us[row], times_us[row], rr_us
            count += 1
    return len(times_us), series[:, :count], False


@inner
def _bridge(series: Series, next_rr_us: int, cursor: Indices) -> int:
    gap_us, last_rr_us = cursor[_GAP_END_US] - cursor[END_US], cursor[_LAST_RR_US]
    parts = max(round(gap_us / max((last_rr_us + next_rr_us) / 2, SHORTEST_BRIDGING_US)), 1) if gap_us else 0
    for part in range(parts):
        series[RR_US, part] = last_rr_us + (next_rr_us - last_rr_us) * (part + 1) // (parts + 1)
        series[ELAPSED_US, part] = gap_us * (part + 1) // parts - gap_us * part // parts
        series[STATUS, part] = POOR_SIGNAL
    return int(parts)


@saved(name="Segmenter")
@dataclass
class Segmenter:
    series: Series = field(default_factory=lambda: np.zeros((3, 0), np.int32))
    count: int = 0  # intervals since the window last restarted
    cursor: Indices = field(default_factory=lambda: np.zeros(3, np.int64))
    rhythms: rhythm.Rhythms = field(default_factory=rhythm.Rhythms)
    withheld: str | None = None

    @property
    def end_us(self) -> int:
        return int(self.cursor[END_US])

    def push(self, intervals: Intervals, settings: HeartSettings) -> list[Window]:
        column = modelled_column(settings)
        longest_gap_us = round(settings.longest_gap_s * SECOND_US)
        windows: list[Window] = []
        done = 0
        while done < len(intervals.times_us):
            first = done
            done, added, restarts = next_columns(
                intervals.times_us, intervals.values, intervals.status, column, done, longest_gap_us, self.cursor
            )
            rows = slice(first, done)
            self.rhythms.push(intervals.times_us[rows], intervals.values[rows, MEASURED_MS], intervals.traits[rows])
            windows += self._append(added, settings)
            if restarts:
                self.series, self.count, self.withheld = self.series[:, :0], 0, None
        return windows

    def _append(self, added: Series, settings: HeartSettings) -> list[Window]:
        series = np.concatenate((self.series, added), axis=1)
        shortest, hop = settings.shortest_window_beats, settings.hop_beats
        next_close = shortest + max((self.count - shortest) // hop + 1, 0) * hop
        self.count += added.shape[1]
        closes = range(next_close, self.count + 1, hop)
        windows = []
        if closes:
            edges_us = np.concatenate(([0], np.cumsum(series[ELAPSED_US], dtype=np.int64)))
            edges_us += self.end_us - edges_us[-1]
            for close in closes:
                stop = series.shape[1] - (self.count - close)
                first = max(stop - settings.longest_window_beats, 0)
                start_us, end_us = int(edges_us[first]), int(edges_us[stop])
                windows.append(window_of(series[:, first:stop], start_us, end_us, self.rhythms, settings))
            self.withheld = windows[-1].withheld
        self.series = series[:, -settings.longest_window_beats :].copy()
        self.rhythms.forget_all_but(3 * settings.longest_window_beats)  # Up to three measured intervals merge into one.
        return windows


def window_of(series: Series, start_us: int, end_us: int, rhythms: rhythm.Rhythms, settings: HeartSettings) -> Window:
    rr_ms, status = series[RR_US] / 1000, series[STATUS]
    repaired = status != NORMAL if settings.repair_rule == "pattern" else status == POOR_SIGNAL
    withheld = rhythms.prevailing(start_us, end_us)
    if settings.repair_rule == "mad":
        repaired |= rr_correction.outside_mad(rr_ms)
        rr_ms = rr_correction.interpolated(rr_ms, repaired)
    elif settings.repair_rule == "median_sd" and (outside := rr_correction.outside_median_sd(rr_ms)).any():
        repaired |= outside
        withheld = withheld or "outliers"
    if np.count_nonzero(repaired) > settings.largest_repaired_share * len(rr_ms):
        withheld = withheld or _main_cause(status[repaired])
    return Window(start_us, end_us, rr_ms, repaired, withheld)


def modelled_column(settings: HeartSettings) -> int:
    return SINUS_MS if settings.repair_rule == "pattern" else MEASURED_MS


def _main_cause(statuses: Series) -> str:
    counts = np.bincount(statuses, minlength=AFTER_ECTOPIC + 1)
    if counts[POOR_SIGNAL] > len(statuses) / 2:
        return "noise"
    return "ectopy" if counts[ECTOPIC] + counts[AFTER_ECTOPIC] + counts[SHORT] > len(statuses) / 2 else "repairs"
