"""For how long something has been true, in steps of 10 s."""

from dataclasses import dataclass

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.trends.grid import STEP_S, STEP_US

LONGEST_DIP_S = 20
LONGEST_GAP_US = 60 * SECOND_US


@saved(name="Count")
@dataclass
class Count:
    """A short dip or a short gap pauses the count, and a longer one restarts it."""

    longest_dip_s: int = LONGEST_DIP_S
    since_us: int = 0
    last_us: int = 0
    true_s: int = 0
    dip_s: int = 0
    began_midway: bool = False

    def add(self, end_us: int, true: bool) -> None:
        was_false, follows_gap = self.dip_s > 0, end_us - STEP_US - self.last_us > LONGEST_GAP_US
        self.dip_s, self.last_us = 0 if true else self.dip_s + STEP_S, end_us
        if self.dip_s > self.longest_dip_s or follows_gap:
            self.true_s = 0
        if true and not self.true_s:
            self.since_us, self.began_midway = end_us - STEP_US, was_false and not follows_gap
        self.true_s += STEP_S * true

    def has_reached(self, duration_s: float) -> bool:
        return self.true_s >= duration_s and not self.dip_s

    def has_surely_reached(self, duration_s: float) -> bool:
        """Leaves out the step in which the level was crossed, since that may have been at its very end."""
        return self.has_reached(duration_s + STEP_S * self.began_midway)
