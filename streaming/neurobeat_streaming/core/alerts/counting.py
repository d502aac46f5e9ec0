"""For how long something has been true, in steps of 10 s."""

from dataclasses import dataclass

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.trends.grid import STEP_S, STEP_US

LONGEST_DIP_S = 20
LONGEST_GAP_US = 60 * SECOND_US


@saved
@dataclass
class Count:
    """A short dip or a short gap pauses the count, and a longer one restarts it."""

    longest_dip_s: int = LONGEST_DIP_S
    since_us: int = 0
    last_us: int = 0
    true_s: int = 0
    dip_s: int = 0

    def add(self, end_us: int, true: bool) -> None:
        self.dip_s = 0 if true else self.dip_s + STEP_S
        if self.dip_s > self.longest_dip_s or end_us - STEP_US - self.last_us > LONGEST_GAP_US:
            self.true_s = 0
        self.last_us = end_us
        if true:
            self.since_us = self.since_us if self.true_s else end_us - STEP_US
            self.true_s += STEP_S

    def has_reached(self, duration_s: float) -> bool:
        return self.true_s >= duration_s and not self.dip_s
