"""The clock's 10 s grid. A step is named by the time of its end."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.saving import saved

STEP_S = 10
STEP_US = STEP_S * SECOND_US
DECIMALS = 6
# A minute, and the step that the slower channel has still open.
WAIT_US = 60 * SECOND_US + STEP_US
LONGEST_HOLD_S = 60
# A slow numeric's steps run ahead of its last value by the time that it holds, which adds to the wait for the others.
LONGEST_WAIT_US = WAIT_US + LONGEST_HOLD_S * SECOND_US
# How far one channel may lag another and still be combined with it.
MEMORY_US = 3600 * SECOND_US


def step_end_us(time_us: int) -> int:
    return (time_us // STEP_US + 1) * STEP_US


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
