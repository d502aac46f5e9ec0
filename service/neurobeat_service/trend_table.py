"""A table of the 10 s means of several channels, with min-max downsampling for charts."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_streaming.core.chunks import Floats, Times


@dataclass(frozen=True)
class TrendTable:
    """The means of several channels on one time axis."""

    channels: list[str]
    times_us: Times
    values: Floats  # A row for each time and a column for each channel, with NaN where there is no mean.

    @classmethod
    def from_series(cls, series: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> Self:
        """Build a table from the times and values of each channel, with a row for every time that any channel has."""
        channel_times_us = [np.asarray(times_us, np.int64) for times_us, _ in series.values()]
        # The stable sort merges runs that are already in order, which is many times faster than np.unique.
        sorted_us = np.sort(np.concatenate([np.empty(0, np.int64), *channel_times_us]), kind="stable")
        is_first = np.diff(sorted_us, prepend=sorted_us[:1] - 1) > 0
        times_us = sorted_us[is_first]
        values = np.full((len(times_us), len(series)), np.nan)
        for column, (_, means) in enumerate(series.values()):
            rows = np.searchsorted(times_us, channel_times_us[column])
            values[rows, column] = means
        return cls(list(series), times_us, values)

    def downsample(self, points: int) -> "TrendTable":
        """Downsample to about `points` rows at most, keeping the peaks. Rows are selected, and never averaged."""
        if len(self.times_us) <= points:
            return self
        rows = self.peak_rows(points)
        return TrendTable(self.channels, self.times_us[rows], self.values[rows])

    def peak_rows(self, points: int) -> list[int]:
        """Divide the time into equal buckets, and return the rows that hold a channel's min or max in a bucket."""
        # Each bucket can give two rows for each channel.
        bucket_count = max(points // (2 * len(self.channels)), 1)
        bucket_starts_us = np.linspace(self.times_us[0], self.times_us[-1], bucket_count + 1)[:-1]
        first_rows = np.unique(np.searchsorted(self.times_us, bucket_starts_us)).tolist()
        is_missing = np.isnan(self.values)
        highs = np.where(is_missing, -np.inf, self.values)
        lows = np.where(is_missing, np.inf, self.values)
        rows: set[int] = set()
        for first, stop in pairwise([*first_rows, len(self.times_us)]):
            rows.update((first + highs[first:stop].argmax(axis=0)).tolist())
            rows.update((first + lows[first:stop].argmin(axis=0)).tolist())
        return sorted(rows)

    def values_by_channel(self) -> dict[str, Floats]:
        """Return each channel's values without the missing ones."""
        return {name: column[~np.isnan(column)] for name, column in zip(self.channels, self.values.T, strict=True)}

    def rows(self) -> list[tuple[int, dict[str, float | None]]]:
        """Return each row as its time and its values by channel, with None for a missing value."""
        return [
            (time_us, dict(zip(self.channels, row, strict=True)))
            for time_us, row in zip(self.times_us.tolist(), nan_to_none(self.values), strict=True)
        ]


def nan_to_none(values: Floats) -> list[Any]:
    """Convert an array to a list, or to nested lists, with None in place of NaN."""
    cells = values.astype(object)
    cells[np.isnan(values)] = None
    return list(cells.tolist())
