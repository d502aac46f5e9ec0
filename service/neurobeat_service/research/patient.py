"""One patient's data, as every study takes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from neurobeat_service.research.events import MarkedEvent
from neurobeat_service.research.output import TableRow
from neurobeat_service.times import format_duration, to_iso
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core.chunks import MAX_TIME_US, MIN_TIME_US, SECOND_US, Floats, Times
from neurobeat_streaming.core.heart import Beats, HeartSettings
from neurobeat_streaming.core.trends.grid import EPOCH_US
from neurobeat_streaming.core.window_fit import WindowFit

# The columns that `PatientData.time_cells` fills.
TIME_COLUMNS = ("time", "elapsed_s", "duration_s")


@dataclass(frozen=True)
class PatientData:
    """The beats, 10 s means, windows and events of one recording or stay."""

    start_us: int
    has_clock: bool
    read_beats: Callable[[int, int], Beats]  # Takes a start and an end in µs, and includes both.
    means: TrendTable
    windows: Sequence[WindowFit]  # In time order.
    events: Sequence[MarkedEvent]  # In time order.
    heart: HeartSettings
    engine: str

    @property
    def end_us(self) -> int:
        """The time of the last mean or window."""
        ends_us = [*self.means.times_us[-1:].tolist(), *(window.end_us for window in self.windows[-1:])]
        return max([self.start_us, *ends_us])

    def channel(self, name: str, start_us: int = MIN_TIME_US, end_us: int = MAX_TIME_US) -> tuple[Times, Floats]:
        """Return the end times and values of the 10 s means that end after `start_us`, up to `end_us`."""
        if name not in self.means.channels:
            return np.empty(0, np.int64), np.empty(0)
        rows = slice(*np.searchsorted(self.means.times_us, [start_us, end_us], "right"))
        values = self.means.values[rows, self.means.channels.index(name)]
        is_known = ~np.isnan(values)
        return self.means.times_us[rows][is_known], values[is_known]

    def mean(self, name: str, start_us: int, end_us: int) -> float | None:
        """Return a channel's mean over a span, or None if it covers less than half of the span."""
        _, values = self.channel(name, start_us, end_us)
        covered_us = len(values) * EPOCH_US
        return float(values.mean()) if 2 * covered_us >= max(end_us - start_us, 1) else None

    def surrounds(self, event: MarkedEvent) -> bool:
        """Whether the data starts before the event and ends after it."""
        return self.start_us < event.start_us and event.end_us < self.end_us

    def elapsed_s(self, time_us: int) -> float:
        """Convert a time to seconds from the start of the data."""
        return (time_us - self.start_us) / SECOND_US

    def time_cells(self, start_us: int, end_us: int) -> TableRow:
        """Return the cells of `TIME_COLUMNS` for a span."""
        return {
            "time": to_iso(start_us) if self.has_clock else None,
            "elapsed_s": self.elapsed_s(start_us),
            "duration_s": (end_us - start_us) / SECOND_US,
        }

    def format_time(self, time_us: int) -> str:
        """Format a time for a sentence: by the clock, or else as the time from the start."""
        if self.has_clock:
            return to_iso(time_us // SECOND_US * SECOND_US)
        elapsed = format_duration(abs(self.elapsed_s(time_us)))
        return f"{elapsed} before the start" if time_us < self.start_us else elapsed
