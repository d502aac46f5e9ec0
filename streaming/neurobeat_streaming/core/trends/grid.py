"""The clock's 10 s grid. A step is named by the time of its end."""

from dataclasses import dataclass, field

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.saving import saved

STEP_S = 10
STEP_US = STEP_S * SECOND_US
# How far one channel may lag another and still be combined with it.
MEMORY_US = 3600 * SECOND_US


def step_end_us(time_us: int) -> int:
    return (time_us // STEP_US + 1) * STEP_US


@dataclass(frozen=True)
class Closed:
    """The steps that a channel has just closed with a value. All up to `until_us` are closed; None if it never came."""

    values: dict[int, float] = field(default_factory=dict)
    until_us: int | None = None


@saved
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
