"""What goes into the signal code. Times are whole microseconds of the signal's own clock, since 1970 in UTC."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.saving import saved

SECOND_US = 1_000_000
MINUTE_US = 60 * SECOND_US
HOUR_US = 60 * MINUTE_US
DAY_US = 24 * HOUR_US

Floats = NDArray[np.float64]
Times = NDArray[np.int64]


@saved(name="Samples")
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

    @property
    def reached_us(self) -> int:
        """How far the feed has come. A slow numeric's end lies a period ahead of that."""
        return self.time_us(len(self) - 1) if self.rate_hz < 1 else self.end_us

    def time_us(self, index: float) -> int:
        return self.start_us + round(index * SECOND_US / self.rate_hz)

    def count_before(self, time_us: int) -> int:
        """How many samples come before the one nearest to that time."""
        return min(max(round((time_us - self.start_us) * self.rate_hz / SECOND_US), 0), len(self))

    def cut(self, first: int, stop: int | None = None) -> "Samples":
        return Samples(self.channel, self.time_us(first), self.rate_hz, self.values[first:stop])

    def delayed(self, by_us: int) -> "Samples":
        return Samples(self.channel, self.start_us + by_us, self.rate_hz, self.values)


@saved(name="BeatTimes")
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

    @property
    def reached_us(self) -> int:
        return self.end_us

    def count_before(self, time_us: int) -> int:
        return int(np.searchsorted(self.times_us, time_us))

    def cut(self, first: int, stop: int | None = None) -> "BeatTimes":
        return BeatTimes(self.times_us[first:stop])

    def delayed(self, by_us: int) -> "BeatTimes":
        return BeatTimes(self.times_us + by_us)


Chunk = Samples | BeatTimes


def in_stretches(chunks: Sequence[Chunk], length_us: int) -> list[dict[int, Chunk]]:
    """Cut chunks into successive stretches of time. Each stretch has its pieces by their chunk's index."""
    origin_us = min((chunk.start_us for chunk in chunks), default=0)
    stretches: dict[int, dict[int, Chunk]] = {}
    for index, chunk in enumerate(chunks):
        first = 0
        while first < len(chunk):
            number = (chunk.cut(first).start_us - origin_us) // length_us
            # One more if need be: the sample nearest to the stretch's end may lie before it.
            stop = chunk.count_before(end_us := origin_us + (number + 1) * length_us)
            stop += stop < len(chunk) and chunk.cut(stop).start_us < end_us
            stretches.setdefault(number, {})[index] = chunk.cut(first, stop)
            first = stop
    return [stretches[number] for number in sorted(stretches)]
