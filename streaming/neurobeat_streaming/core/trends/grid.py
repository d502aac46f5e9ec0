"""The clock's 10 s grid. A step is named by the time of its end.

Brings two channels' means together, step by step.

Chooses between a value that the feed supplies and our own.
"""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.codec import saved

EPOCH_S = 10
EPOCH_US = EPOCH_S * SECOND_US
DECIMALS = 6
# A minute, and the step that the slower channel has still open.
WAIT_US = 60 * SECOND_US + EPOCH_US
MAX_HOLD_S = 60
# A slow numeric's steps run ahead of its last value by the time that it holds, which adds to the wait for the others.
LONGEST_WAIT_US = WAIT_US + MAX_HOLD_S * SECOND_US
# How far one channel may lag another and still be combined with it.
MEMORY_US = 3600 * SECOND_US


def epoch_end_us(time_us: int) -> int:
    return (time_us // EPOCH_US + 1) * EPOCH_US


@dataclass
class Closed:
    """The steps that a channel has just closed with a value. All up to `until_us` are closed; None if it never came.

    `sparse_us` names the steps whose samples lay over 10 s apart.
    """

    values: dict[int, float] = field(default_factory=dict)
    until_us: int | None = None
    sparse_us: set[int] = field(default_factory=set)

    def without(self, ends_us: set[int]) -> "Closed":
        if not ends_us:
            return self
        values = {end_us: value for end_us, value in self.values.items() if end_us not in ends_us}
        return Closed(values, self.until_us, self.sparse_us - ends_us)


def settled_us(sources: Iterable[Closed], wait_us: int) -> int | None:
    """How far all these channels have come, leaving out any that is too far behind to wait for."""
    reached_us = [source.until_us for source in sources if source.until_us is not None]
    return min((until_us for until_us in reached_us if until_us >= max(reached_us) - wait_us), default=None)


@saved(name="Mean")
@dataclass(frozen=True)
class Mean:
    """`supplied` tells a value that the feed gave from one that we computed out of other channels."""

    channel: str
    end_us: int
    value: float
    supplied: bool


@dataclass(frozen=True)
class TrendOutput:
    """`emptied_us` has, by channel, the ends of the steps that had enough samples until cleaning removed them."""

    means: list[Mean]
    emptied_us: dict[str, list[int]] = field(default_factory=dict)


@dataclass(frozen=True)
class Pairs:
    """The steps that both channels have, in time order. Those before index `new` were returned before."""

    ends_us: list[int]
    left: list[float]
    right: list[float]
    new: int
    until_us: int | None

    @property
    def has_new(self) -> bool:
        return self.new < len(self.ends_us)


@saved(name="Pairing")
@dataclass
class Pairing:
    """Each mean waits here for its partner, and stays `kept_us` longer, in which time a supplied one may replace it."""

    kept_us: int = 0
    left: dict[int, float] = field(default_factory=dict)
    right: dict[int, float] = field(default_factory=dict)
    paired_us: int | None = None

    def push(self, left: Closed, right: Closed) -> Pairs:
        until_us = None if left.until_us is None or right.until_us is None else min(left.until_us, right.until_us)
        if not left.values and not right.values:
            return Pairs([], [], [], 0, until_us)
        self.left |= left.values
        self.right |= right.values
        ends_us = sorted(self.left.keys() & self.right.keys())
        new = 0 if self.paired_us is None else bisect_right(ends_us, self.paired_us)
        pairs = Pairs(ends_us, [self.left[at] for at in ends_us], [self.right[at] for at in ends_us], new, until_us)
        if pairs.has_new:
            self.paired_us = ends_us[-1]
        self.left, self.right = self._needed(self.left, left, until_us), self._needed(self.right, right, until_us)
        return pairs

    def _needed(self, means: dict[int, float], channel: Closed, both_until_us: int | None) -> dict[int, float]:
        if channel.until_us is None:
            return means
        from_us = channel.until_us - MEMORY_US
        if both_until_us is not None:
            from_us = max(from_us, both_until_us - self.kept_us)
        return {end_us: value for end_us, value in means.items() if end_us > from_us}


@saved(name="Preferred")
@dataclass
class Preferred:
    """The supplied value where there is one, else the computed one, in time order.

    A supplied value that comes after the wait is still returned, and replaces the computed one in the store.
    """

    waiting: dict[int, float] = field(default_factory=dict)
    supplied_us: list[int] = field(default_factory=list)
    sparse_us: list[int] = field(default_factory=list)
    released_us: int | None = None

    def push(self, supplied: Closed, computed: Closed, wait_us: int) -> tuple[Closed, set[int]]:
        """Return the chosen values, and the steps at which the choice is a supplied one."""
        supplied_us, sparse_us = {*self.supplied_us, *supplied.values}, {*self.sparse_us, *supplied.sparse_us}
        self.waiting |= computed.without(supplied_us).values | supplied.values
        until_us = settled_us([supplied, computed], wait_us)
        values = {} if until_us is None else self._release(until_us, supplied_us)
        self.sparse_us = sorted(sparse_us & supplied_us & self.waiting.keys())
        self.supplied_us = self._still_needed(supplied_us, computed.until_us)
        return Closed(values, until_us, sparse_us & supplied_us & values.keys()), supplied_us

    def _release(self, until_us: int, supplied_us: set[int]) -> dict[int, float]:
        values = {}
        for end_us in sorted(self.waiting):
            is_next = end_us in supplied_us and self.released_us is not None and end_us <= self.released_us + EPOCH_US
            if end_us > until_us and not is_next:
                break
            values[end_us] = self.waiting.pop(end_us)
            self.released_us = end_us if self.released_us is None else max(self.released_us, end_us)
        return values

    def _still_needed(self, supplied_us: set[int], computed_us: int | None) -> list[int]:
        needed_us = (at for at in supplied_us if computed_us is None or at > computed_us or at in self.waiting)
        return sorted(needed_us)[-(MEMORY_US // EPOCH_US) :]
