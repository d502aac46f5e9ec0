"""What goes into the signal code. Times are whole microseconds of the signal's own clock, since 1970 in UTC.

Joins a channel's chunks into unbroken runs, so that no later stage can tell where the input was cut.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.codec import saved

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


def split_by_time(chunks: Sequence[Chunk], length_us: int) -> list[dict[int, Chunk]]:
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


MAX_FILLED_GAP_US = 10 * SECOND_US
MAX_DRIFT_US = SECOND_US


@dataclass(frozen=True)
class RunPiece:
    """The next values of a run. Sample i of the run lies i / rate_hz after origin_us; `first` is 0 in a new run."""

    origin_us: int
    rate_hz: float
    first: int
    values: Floats


@saved(name="Timeline")
@dataclass
class Timeline:
    """Drops what was seen before, fills short gaps with NaN, and starts a new run after a long gap or a new rate."""

    origin_us: int = 0
    rate_hz: float = 0.0
    count: int = 0
    stated_end_us: int = 0

    @property
    def end_us(self) -> int:
        return self.origin_us + round(self.count * SECOND_US / self.rate_hz)

    def place(self, chunk: Samples) -> RunPiece | None:
        """Return what is new in the chunk, if anything."""
        if self._is_continued_by(chunk):
            return self._extend(chunk)
        if self.count:
            chunk = chunk.cut(chunk.count_before(max(self.end_us, self.stated_end_us)))
        if not len(chunk):
            return None
        self.origin_us, self.rate_hz, self.count, self.stated_end_us = chunk.start_us, chunk.rate_hz, 0, chunk.start_us
        return self._extend(chunk)

    def _is_continued_by(self, chunk: Samples) -> bool:
        return (
            chunk.rate_hz == self.rate_hz
            and chunk.start_us - self.stated_end_us <= MAX_FILLED_GAP_US
            and abs(self.stated_end_us - self.end_us) <= max(MAX_DRIFT_US, SECOND_US / self.rate_hz)
        )

    def _extend(self, chunk: Samples) -> RunPiece | None:
        # Against the sender's last stamp, not our own count: a drifting clock would otherwise put steps into RR.
        missing = round((chunk.start_us - self.stated_end_us) * self.rate_hz / SECOND_US)
        values = chunk.values[max(-missing, 0) :]
        if not len(values):
            return None
        if missing > 0:
            values = np.concatenate([np.full(missing, np.nan), values])
        piece = RunPiece(self.origin_us, self.rate_hz, self.count, values)
        self.count += len(values)
        self.stated_end_us = chunk.end_us
        return piece
