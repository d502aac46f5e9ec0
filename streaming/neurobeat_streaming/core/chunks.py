"""What goes into the signal code. Times are whole microseconds of the signal's own clock, since 1970 in UTC."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.saving import saved

SECOND_US = 1_000_000

Floats = NDArray[np.float64]
Times = NDArray[np.int64]


@saved
@dataclass(frozen=True)
class Samples:
    """Evenly spaced values of one channel, in the channel's own unit. NaN is a missing value."""

    channel: str
    start_us: int
    rate_hz: float
    values: Floats

    def __len__(self) -> int:
        return len(self.values)

    @property
    def end_us(self) -> int:
        """When the sample after the last is due."""
        return self.time_us(len(self))

    def time_us(self, index: float) -> int:
        return self.start_us + round(index * SECOND_US / self.rate_hz)

    def count_before(self, time_us: int) -> int:
        """How many samples come before the one nearest to that time."""
        return min(max(round((time_us - self.start_us) * self.rate_hz / SECOND_US), 0), len(self))

    def cut(self, first: int, stop: int | None = None) -> "Samples":
        return Samples(self.channel, self.time_us(first), self.rate_hz, self.values[first:stop])


@saved
@dataclass(frozen=True)
class BeatTimes:
    """Beats that someone else detected, in rising order. Never empty."""

    times_us: Times
    channel: ClassVar[str] = "beats"

    def __len__(self) -> int:
        return len(self.times_us)

    @property
    def start_us(self) -> int:
        return int(self.times_us[0])

    @property
    def end_us(self) -> int:
        return int(self.times_us[-1]) + 1

    def count_before(self, time_us: int) -> int:
        return int(np.searchsorted(self.times_us, time_us))

    def cut(self, first: int, stop: int | None = None) -> "BeatTimes":
        return BeatTimes(self.times_us[first:stop])


Chunk = Samples | BeatTimes
