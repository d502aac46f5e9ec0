"""Cuts the stream of intervals into overlapping windows, and says which of them must not be fitted."""

from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.heart import paper_rules, rhythm
from neurobeat_streaming.core.heart.bridging import ELAPSED_US, END_US, RR_US, STATUS, Series, next_columns
from neurobeat_streaming.core.heart.events import AFTER_ECTOPIC, ECTOPIC, NORMAL, POOR_SIGNAL, SHORT, Window
from neurobeat_streaming.core.heart.grid import Indices
from neurobeat_streaming.core.heart.repair import MEASURED_MS, SINUS_MS, Intervals
from neurobeat_streaming.core.heart.settings import HeartSettings
from neurobeat_streaming.core.saving import saved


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
        repaired |= paper_rules.outside_mad(rr_ms)
        rr_ms = paper_rules.interpolated(rr_ms, repaired)
    elif settings.repair_rule == "median_sd" and (outside := paper_rules.outside_median_sd(rr_ms)).any():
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
