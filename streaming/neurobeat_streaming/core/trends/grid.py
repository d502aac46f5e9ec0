"""The grid of 10 s epochs, the types that hold a value for each epoch, and joins of two streams by epoch.

Epochs are aligned to the clock. An epoch is identified by the time of its end.
"""

from bisect import bisect_right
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


@dataclass(frozen=True)
class PairedMeans:
    """The means of two channels in the epochs that both have, in order of time."""

    ends_us: list[int]
    left: list[float]
    right: list[float]
    first_new: int  # The pairs before this index were also in an earlier result.
    until_us: int | None  # Both channels have closed all epochs up to this time.

    @property
    def has_new(self) -> bool:
        """Whether any pair is returned for the first time."""
        return self.first_new < len(self.ends_us)


@saved(name="Pairing")
@dataclass
class EpochJoin:
    """An inner join of two channels' means by epoch. Each mean waits here for that of the other channel."""

    kept_us: int = 0  # How long a pair is kept. During this time, a supplied mean can still replace a computed one.
    left: dict[int, float] = field(default_factory=dict)
    right: dict[int, float] = field(default_factory=dict)
    paired_us: int | None = None  # The last epoch that was returned.

    def push(self, left: EpochMeans, right: EpochMeans) -> PairedMeans:
        """Add means, and return the kept pairs followed by the new ones. Without any new mean, the result is empty."""
        until_us = None if left.until_us is None or right.until_us is None else min(left.until_us, right.until_us)
        if not left.values and not right.values:
            return PairedMeans([], [], [], 0, until_us)
        self.left |= left.values
        self.right |= right.values
        ends_us = sorted(self.left.keys() & self.right.keys())
        left_values = [self.left[end_us] for end_us in ends_us]
        right_values = [self.right[end_us] for end_us in ends_us]
        first_new = 0 if self.paired_us is None else bisect_right(ends_us, self.paired_us)
        pairs = PairedMeans(ends_us, left_values, right_values, first_new, until_us)
        if pairs.has_new:
            self.paired_us = ends_us[-1]
        self.left = self._without_expired(self.left, left.until_us, until_us)
        self.right = self._without_expired(self.right, right.until_us, until_us)
        return pairs

    def _without_expired(
        self, means: dict[int, float], own_until_us: int | None, both_until_us: int | None
    ) -> dict[int, float]:
        if own_until_us is None:
            return means
        expired_us = own_until_us - MAX_LAG_US
        if both_until_us is not None:
            expired_us = max(expired_us, both_until_us - self.kept_us)
        return {end_us: value for end_us, value in means.items() if end_us > expired_us}


@saved(name="Preferred")
@dataclass
class SourceSelector:
    """Selects the supplied value of each epoch if there is one, and otherwise the computed value, in order of time.

    A supplied value that arrives after the wait is still returned, and replaces the computed one in the store.
    """

    waiting: dict[int, float] = field(default_factory=dict)  # The selected values that are not yet released.
    supplied_us: list[int] = field(default_factory=list)  # The epochs whose computed value must be ignored.
    sparse_us: list[int] = field(default_factory=list)  # The waiting epochs whose supplied samples were sparse.
    released_us: int | None = None  # The latest epoch that was released.

    def push(self, supplied: EpochMeans, computed: EpochMeans, wait_us: int) -> tuple[EpochMeans, set[int]]:
        """Return the values that can be released, and the epochs for which the supplied value was selected."""
        supplied_us = {*self.supplied_us, *supplied.values}
        sparse_us = {*self.sparse_us, *supplied.sparse_us} & supplied_us
        self.waiting |= computed.without(supplied_us).values | supplied.values
        until_us = watermark_us([supplied, computed], wait_us)
        values = {} if until_us is None else self._release(until_us, supplied_us)
        self.sparse_us = sorted(sparse_us & self.waiting.keys())
        self.supplied_us = self._still_needed(supplied_us, computed.until_us)
        return EpochMeans(values, until_us, sparse_us & values.keys()), supplied_us

    def _release(self, until_us: int, supplied_us: set[int]) -> dict[int, float]:
        """Remove and return the values up to `until_us`, and any supplied values that follow them without a gap."""
        values = {}
        for end_us in sorted(self.waiting):
            leaves_no_gap = self.released_us is not None and end_us <= self.released_us + EPOCH_US
            if end_us > until_us and not (leaves_no_gap and end_us in supplied_us):
                break
            values[end_us] = self.waiting.pop(end_us)
            self.released_us = end_us if self.released_us is None else max(self.released_us, end_us)
        return values

    def _still_needed(self, supplied_us: set[int], computed_until_us: int | None) -> list[int]:
        """Return the supplied epochs that are still waiting, or for which a computed value may still arrive."""
        needed_us = (
            end_us
            for end_us in supplied_us
            if computed_until_us is None or end_us > computed_until_us or end_us in self.waiting
        )
        return sorted(needed_us)[-MAX_LAG_EPOCHS:]
