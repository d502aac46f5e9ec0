"""Ten-second means as one table, and fewer rows of it with the peaks kept."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_streaming.core.chunks import Floats, Times


@dataclass(frozen=True)
class TrendTable:
    """`values` has a row for each time and a column for each channel, with NaN where there is no mean."""

    channels: list[str]
    times_us: Times
    values: Floats

    @classmethod
    def of(cls, series: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> Self:
        """From each channel's times and values."""
        times = [np.asarray(times_us, np.int64) for times_us, _ in series.values()]
        # The stable sort merges runs that are in order, which is many times faster than np.unique.
        times_us = np.sort(np.concatenate([np.empty(0, np.int64), *times]), kind="stable")
        times_us = times_us[np.diff(times_us, prepend=times_us[:1] - 1) > 0]
        values = np.full((len(times_us), len(series)), np.nan)
        for column, (_, means) in enumerate(series.values()):
            values[np.searchsorted(times_us, times[column]), column] = means
        return cls(list(series), times_us, values)

    def thinned(self, points: int) -> "TrendTable":
        """Real rows only: from each equal stretch of time, those where some channel is at its highest or lowest."""
        if len(self.times_us) <= points:
            return self
        rows = self.peak_rows(points)
        return TrendTable(self.channels, self.times_us[rows], self.values[rows])

    def peak_rows(self, points: int) -> list[int]:
        stretches = max(points // (2 * len(self.channels)), 1)
        edges = np.searchsorted(self.times_us, np.linspace(self.times_us[0], self.times_us[-1], stretches + 1)[:-1])
        missing = np.isnan(self.values)
        highs, lows = np.where(missing, -np.inf, self.values), np.where(missing, np.inf, self.values)
        kept: set[int] = set()
        for first, stop in pairwise([*np.unique(edges).tolist(), len(self.times_us)]):
            kept.update((first + highs[first:stop].argmax(axis=0)).tolist())
            kept.update((first + lows[first:stop].argmin(axis=0)).tolist())
        return sorted(kept)

    def present(self) -> dict[str, Floats]:
        return {name: column[~np.isnan(column)] for name, column in zip(self.channels, self.values.T, strict=True)}

    def rows(self) -> list[tuple[int, dict[str, float | None]]]:
        return [
            (time_us, dict(zip(self.channels, row, strict=True)))
            for time_us, row in zip(self.times_us.tolist(), numbers(self.values), strict=True)
        ]


def numbers(values: Floats) -> list[Any]:
    """As plain lists, with None for NaN."""
    cells: Any = values.astype(object)
    cells[np.isnan(values)] = None
    return list(cells.tolist())
