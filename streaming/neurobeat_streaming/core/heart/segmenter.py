"""Cuts the stream of intervals into overlapping windows, and says which of them must not be fitted."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US, Floats, Times
from neurobeat_streaming.core.heart import paper_rules, rhythm
from neurobeat_streaming.core.heart.events import AFTER_ECTOPIC, ECTOPIC, FIRST, NORMAL, POOR_SIGNAL, SHORT, Window
from neurobeat_streaming.core.heart.grid import Codes, Indices
from neurobeat_streaming.core.heart.kernels import kernel
from neurobeat_streaming.core.heart.repair import MEASURED_MS, SINUS_MS, Intervals
from neurobeat_streaming.core.heart.settings import HeartSettings
from neurobeat_streaming.core.saving import saved

# A series has a column for each interval of a window, and these rows. All are small enough for 32 bits.
Series = NDArray[np.int32]
_RR_US, _ELAPSED_US, _STATUS = range(3)

_END_US, _GAP_END_US, _LAST_RR_US = range(3)


@saved
@dataclass
class Segmenter:
    series: Series = field(default_factory=lambda: np.zeros((3, 0), np.int32))
    count: int = 0  # intervals since the window last restarted
    cursor: Indices = field(default_factory=lambda: np.zeros(3, np.int64))
    rhythms: rhythm.Rhythms = field(default_factory=rhythm.Rhythms)
    withheld: str | None = None

    @property
    def end_us(self) -> int:
        return int(self.cursor[_END_US])

    def push(self, intervals: Intervals, settings: HeartSettings) -> list[Window]:
        column = SINUS_MS if settings.repair_rule == "pattern" else MEASURED_MS
        longest_gap_us = round(settings.longest_gap_s * SECOND_US)
        windows: list[Window] = []
        done = 0
        while done < len(intervals.times_us):
            first = done
            done, added, restarts = _extend(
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
        closes = range(
            shortest + max((self.count - shortest) // hop + 1, 0) * hop, self.count + added.shape[1] + 1, hop
        )
        self.count += added.shape[1]
        windows = []
        if closes:
            edges_us = np.concatenate(([0], np.cumsum(series[_ELAPSED_US], dtype=np.int64)))
            edges_us += self.end_us - edges_us[-1]
            for close in closes:
                stop = series.shape[1] - (self.count - close)
                first = max(stop - settings.longest_window_beats, 0)
                windows.append(self._window(series[:, first:stop], int(edges_us[first]), int(edges_us[stop]), settings))
            self.withheld = windows[-1].withheld
        self.series = series[:, -settings.longest_window_beats :].copy()
        self.rhythms.forget_all_but(2 * settings.longest_window_beats)
        return windows

    def _window(self, series: Series, start_us: int, end_us: int, settings: HeartSettings) -> Window:
        rr_ms, status = series[_RR_US] / 1000, series[_STATUS]
        repaired = status != NORMAL if settings.repair_rule == "pattern" else status == POOR_SIGNAL
        withheld = self.rhythms.prevailing(start_us, end_us)
        if settings.repair_rule == "mad":
            repaired |= paper_rules.outside_mad(rr_ms)
            rr_ms = paper_rules.interpolated(rr_ms, repaired)
        elif settings.repair_rule == "median_sd" and (outside := paper_rules.outside_median_sd(rr_ms)).any():
            repaired |= outside
            withheld = withheld or "outliers"
        if np.count_nonzero(repaired) > settings.largest_repaired_share * len(rr_ms):
            withheld = withheld or _main_cause(status[repaired])
        return Window(start_us, end_us, rr_ms, repaired, withheld)


def _main_cause(statuses: Series) -> str:
    counts = np.bincount(statuses, minlength=AFTER_ECTOPIC + 1)
    if counts[POOR_SIGNAL] > len(statuses) / 2:
        return "noise"
    return "ectopy" if counts[ECTOPIC] + counts[AFTER_ECTOPIC] + counts[SHORT] > len(statuses) / 2 else "repairs"


@kernel
def _extend(
    times_us: Times, values: Floats, status: Codes, column: int, first: int, longest_gap_us: int, cursor: Indices
) -> tuple[int, Series, bool]:
    """The next columns of the series, with short gaps bridged. It stops early at a long gap, and then says so."""
    series = np.empty((3, min(len(times_us) - first, 4096) + longest_gap_us // 200_000 + 2), np.int32)
    count = 0
    for row in range(first, len(times_us)):
        gap_us = cursor[_GAP_END_US] - cursor[_END_US]
        if status[row] == FIRST or status[row] == POOR_SIGNAL:
            cursor[_GAP_END_US] = times_us[row]
            if cursor[_LAST_RR_US] == 0:
                cursor[_END_US] = times_us[row]
        elif not math.isnan(values[row, column]):
            rr_us = round(values[row, column] * 1000)
            if gap_us > longest_gap_us:
                if count:
                    return row, series[:, :count], False
                cursor[_END_US], cursor[_LAST_RR_US] = cursor[_GAP_END_US], 0
                return row, series[:, :count], True
            parts = max(round(gap_us / max((cursor[_LAST_RR_US] + rr_us) / 2, 200_000)), 1) if gap_us > 0 else 0
            if count + parts >= series.shape[1]:
                return row, series[:, :count], False
            for part in range(parts):
                series[_RR_US, count] = cursor[_LAST_RR_US] + (rr_us - cursor[_LAST_RR_US]) * (part + 1) // (parts + 1)
                series[_ELAPSED_US, count] = gap_us * (part + 1) // parts - gap_us * part // parts
                series[_STATUS, count] = POOR_SIGNAL
                count += 1
            series[_RR_US, count], series[_STATUS, count] = rr_us, status[row]
            series[_ELAPSED_US, count] = times_us[row] - cursor[_GAP_END_US]
            count += 1
            cursor[_END_US], cursor[_GAP_END_US], cursor[_LAST_RR_US] = times_us[row], times_us[row], rr_us
    return len(times_us), series[:, :count], False
