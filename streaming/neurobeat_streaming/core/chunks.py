"""Chunks, the input of the signal code, and the timeline that joins them into continuous runs.

Times are whole microseconds of the signal's own clock, since 1970 in UTC.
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
DAY_S = DAY_US // SECOND_US
# Earlier and later than any real time. A real time can still be subtracted from them within 64 bits.
MIN_TIME_US = -(2**62)
MAX_TIME_US = 2**62

# A longer gap, or a larger drift between the time stamps and the sample count, starts a new run.
MAX_FILLED_GAP_US = 10 * SECOND_US
MAX_DRIFT_US = SECOND_US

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
        """The time at which the sample after the last one is due."""
        return self.time_us(len(self))

    @property
    def reached_us(self) -> int:
        """The time up to which the feed has sent data. For a slow numeric, this is one period before `end_us`."""
        return self.time_us(len(self) - 1) if self.rate_hz < 1 else self.end_us

    def time_us(self, index: float) -> int:
        """The time of the sample with this index."""
        return self.start_us + round(index * SECOND_US / self.rate_hz)

    def count_before(self, time_us: int) -> int:
        """The number of samples before the one that is nearest to this time."""
        return min(max(round((time_us - self.start_us) * self.rate_hz / SECOND_US), 0), len(self))

    def cut(self, first: int, stop: int | None = None) -> "Samples":
        """The samples from index `first` up to index `stop`, as a new chunk."""
        return Samples(self.channel, self.time_us(first), self.rate_hz, self.values[first:stop])

    def delayed(self, by_us: int) -> "Samples":
        """The same samples, shifted to a later time."""
        return Samples(self.channel, self.start_us + by_us, self.rate_hz, self.values)


@saved(name="BeatTimes")
@dataclass(frozen=True)
class BeatTimes:
    """Beats that another device or program detected, in time order. There is always at least one."""

    times_us: Times
    channel: ClassVar[str] = "beats"

    def __len__(self) -> int:
        return len(self.times_us)

    @property
    def start_us(self) -> int:
        """The time of the first beat."""
        return int(self.times_us[0])

    @property
    def end_us(self) -> int:
        """The time just after the last beat."""
        return int(self.times_us[-1]) + 1

    @property
    def reached_us(self) -> int:
        """The time up to which the feed has sent data."""
        return self.end_us

    def count_before(self, time_us: int) -> int:
        """The number of beats before this time."""
        return int(np.searchsorted(self.times_us, time_us))

    def cut(self, first: int, stop: int | None = None) -> "BeatTimes":
        """The beats from index `first` up to index `stop`, as a new chunk."""
        return BeatTimes(self.times_us[first:stop])

    def delayed(self, by_us: int) -> "BeatTimes":
        """The same beats, shifted to a later time."""
        return BeatTimes(self.times_us + by_us)


Chunk = Samples | BeatTimes


def split_by_time(chunks: Sequence[Chunk], length_us: int) -> list[dict[int, Chunk]]:
    """Cut chunks into successive time slices of this length. Each slice maps a chunk's index to its part."""
    origin_us = min((chunk.start_us for chunk in chunks), default=0)
    slices: dict[int, dict[int, Chunk]] = {}
    for index, chunk in enumerate(chunks):
        first = 0
        while first < len(chunk):
            number = (chunk.cut(first).start_us - origin_us) // length_us
            end_us = origin_us + (number + 1) * length_us
            stop = chunk.count_before(end_us)
            # The sample nearest to the slice's end may lie before it.
            if stop < len(chunk) and chunk.cut(stop).start_us < end_us:
                stop += 1
            slices.setdefault(number, {})[index] = chunk.cut(first, stop)
            first = stop
    return [slices[number] for number in sorted(slices)]


@dataclass(frozen=True)
class RunPiece:
    """The next values of a run, which is a continuous series of evenly spaced samples."""

    # Sample i of the run lies i / rate_hz after this time.
    origin_us: int
    rate_hz: float
    # The index of the first value within the run. It is 0 when a new run starts.
    first: int
    values: Floats


@saved(name="Timeline")
@dataclass
class Timeline:
    """Joins one channel's chunks into runs, so that no later stage can tell where the input was cut.

    It drops samples that it has seen, fills short gaps with NaN, and starts a new run after a long gap or a new rate.
    """

    origin_us: int = 0
    rate_hz: float = 0.0
    # The number of samples in the current run.
    count: int = 0
    # Where the run ends according to the sender's latest time stamp.
    stated_end_us: int = 0

    @property
    def end_us(self) -> int:
        """Where the run ends according to its sample count."""
        return self.origin_us + round(self.count * SECOND_US / self.rate_hz)

    def place(self, chunk: Samples) -> RunPiece | None:
        """Add a chunk, and return the part of it that is new, if any."""
        if self._is_continued_by(chunk):
            return self._extend(chunk)
        if self.count:
            chunk = chunk.cut(chunk.count_before(max(self.end_us, self.stated_end_us)))
        if not len(chunk):
            return None
        self.origin_us = self.stated_end_us = chunk.start_us
        self.rate_hz = chunk.rate_hz
        self.count = 0
        return self._extend(chunk)

    def _is_continued_by(self, chunk: Samples) -> bool:
        return (
            chunk.rate_hz == self.rate_hz
            and chunk.start_us - self.stated_end_us <= MAX_FILLED_GAP_US
            and abs(self.stated_end_us - self.end_us) <= max(MAX_DRIFT_US, SECOND_US / self.rate_hz)
        )

    def _extend(self, chunk: Samples) -> RunPiece | None:
        # Compare with the sender's last stamp and not with our count, or a drifting clock would put jumps into RR.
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
