"""Brings two channels' means together, step by step."""

from bisect import bisect_right
from dataclasses import dataclass, field

from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.trends.grid import MEMORY_US, Closed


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
