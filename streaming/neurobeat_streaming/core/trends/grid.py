"""The grid of 10 s epochs, and the types that hold a value for each epoch.

Epochs are aligned to the clock. An epoch is identified by the time of its end.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from neurobeat_streaming.core.chunks import HOUR_US, MINUTE_US, SECOND_US
from neurobeat_streaming.core.codec import saved

EPOCH_S = 10
EPOCH_US = EPOCH_S * SECOND_US
DECIMALS = 6  # Every published value is rounded to this many decimals.

MAX_HOLD_S = 60  # A value of a slow numeric is held for at most this long.
# How long supplied and computed values wait for each other: a minute, plus the slower channel's open epoch.
WAIT_US = MINUTE_US + EPOCH_US
# The epochs of a slow numeric run ahead of its last value by the time that it is held, which lengthens the wait.
MAX_WAIT_US = WAIT_US + MAX_HOLD_S * SECOND_US
# How far one channel may lag behind another and still be combined with it.
MAX_LAG_US = HOUR_US
MAX_LAG_EPOCHS = MAX_LAG_US // EPOCH_US


@saved(name="Mean")
@dataclass(frozen=True)
class Mean:
    """The value of one channel in one epoch."""

    channel: str
    end_us: int
    value: float
    supplied: bool  # True if the feed gave this channel, and False if the value was computed from other channels.


@dataclass(frozen=True)
class TrendOutput:
    """The means that one call of the trends stage has completed."""

    means: list[Mean]
    # By channel, the ends of the epochs that had enough samples, but have no mean after artefact rejection.
    emptied_us: dict[str, list[int]] = field(default_factory=dict)


@dataclass
class EpochMeans:
    """The means of the epochs that one channel has just closed."""

    values: dict[int, float] = field(default_factory=dict)  # By the epoch's end. An epoch with no mean is left out.
    until_us: int | None = None  # All epochs up to this time are closed. None if the channel has sent nothing.
    sparse_us: set[int] = field(default_factory=set)  # The epochs whose samples were more than 10 s apart.

    def without(self, ends_us: set[int]) -> "EpochMeans":
        """Return these means without those of the given epochs."""
        if not ends_us:
            return self
        values = {end_us: value for end_us, value in self.values.items() if end_us not in ends_us}
        return EpochMeans(values, self.until_us, self.sparse_us - ends_us)


def epoch_end_us(time_us: int) -> int:
    """Return the end of the epoch that contains a time. A time on an edge belongs to the epoch that starts there."""
    return (time_us // EPOCH_US + 1) * EPOCH_US


def watermark_us(channels: Iterable[EpochMeans], wait_us: int) -> int | None:
    """Return the time that all channels have reached, except those more than `wait_us` behind the newest."""
    reached_us = [channel.until_us for channel in channels if channel.until_us is not None]
    if not reached_us:
        return None
    earliest_us = max(reached_us) - wait_us
    return min(until_us for until_us in reached_us if until_us >= earliest_us)
