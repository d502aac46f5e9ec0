"""An alert, and its life: one episode is one alert.

For how long something has been true, in steps of 10 s.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.trends.grid import EPOCH_S, EPOCH_US

Priority = Literal["high", "medium", "low", "technical"]

PRIORITIES: dict[str, Priority] = {
    "plateau_wave": "high",
    "icp_high": "medium",
    "cpp_low": "medium",
    "pbto2_low": "medium",
    "autoregulation_impaired": "low",
    "hrv_plateau_pattern": "low",
    "hrv_shift": "low",
    "volatility_loss": "low",
    "signal_lost": "technical",
    "signal_poor": "technical",
    "rhythm_not_sinus": "technical",
    "feed_stalled": "technical",
    "feed_lagging": "technical",
    "pipeline_behind": "technical",
    "input_set_aside": "technical",
}


@saved(name="Alert")
@dataclass(frozen=True)
class Alert:
    """An alert as it stands. Its kind, channel and `raised_us` name it, and each change raises its revision."""

    kind: str
    priority: str
    onset_us: int
    raised_us: int
    message: str
    channel: str | None = None
    value: float | None = None
    threshold: float | None = None
    duration_s: int = 0
    values: dict[str, float] = field(default_factory=dict)
    escalated_us: int | None = None
    confirmed_us: int | None = None
    ended_us: int | None = None
    revision: int = 1


@saved(name="Episode")
@dataclass
class Episode:
    """Holds the alert in force, if any. Each method returns the alert if it changed."""

    alert: Alert | None = None

    def begin(self, kind: str, onset_us: int, raised_us: int, message: str, **details: Any) -> list[Alert]:
        if self.alert:
            return []
        self.alert = Alert(kind, details.pop("priority", PRIORITIES[kind]), onset_us, raised_us, message, **details)
        return [self.alert]

    def change(self, **changes: Any) -> list[Alert]:
        if not self.alert:
            return []
        self.alert = replace(self.alert, revision=self.alert.revision + 1, **changes)
        return [self.alert]

    def end(self, time_us: int) -> list[Alert]:
        ended = self.change(ended_us=time_us)
        self.alert = None
        return ended


def format_duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds % 60 else f"{seconds / 60:.0f} min"


MAX_DIP_S = 20
MAX_GAP_US = 60 * SECOND_US


@saved(name="Count")
@dataclass
class DurationCounter:
    """A short dip or a short gap pauses the count, and a longer one restarts it."""

    longest_dip_s: int = MAX_DIP_S
    since_us: int = 0
    last_us: int = 0
    true_s: int = 0
    dip_s: int = 0
    began_midway: bool = False

    def add(self, end_us: int, true: bool) -> None:
        was_false, follows_gap = self.dip_s > 0, end_us - EPOCH_US - self.last_us > MAX_GAP_US
        self.dip_s, self.last_us = 0 if true else self.dip_s + EPOCH_S, end_us
        if self.dip_s > self.longest_dip_s or follows_gap:
            self.true_s = 0
        if true and not self.true_s:
            self.since_us, self.began_midway = end_us - EPOCH_US, was_false and not follows_gap
        self.true_s += EPOCH_S * true

    def has_reached(self, duration_s: float) -> bool:
        return self.true_s >= duration_s and not self.dip_s

    def has_surely_reached(self, duration_s: float) -> bool:
        """Leaves out the step in which the level was crossed, since that may have been at its very end."""
        return self.has_reached(duration_s + EPOCH_S * self.began_midway)
