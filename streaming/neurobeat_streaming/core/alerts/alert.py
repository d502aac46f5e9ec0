"""An alert, its life cycle from raised to ended, and the timer that delays it until its condition has lasted."""

from dataclasses import dataclass, field, replace
from typing import TypedDict, Unpack

from neurobeat_streaming.core.alerts.kinds import ALERT_KINDS
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.trends.grid import EPOCH_S, EPOCH_US

MAX_DIP_S = 20
MAX_GAP_US = 60 * SECOND_US


@saved(name="Alert")
@dataclass(frozen=True)
class Alert:
    """The current state of one alert. Its kind, channel and `raised_us` identify it."""

    kind: str
    priority: str
    # When the condition began. The alert is raised once the condition has lasted.
    onset_us: int
    raised_us: int
    message: str
    channel: str | None = None
    value: float | None = None
    threshold: float | None = None
    duration_s: int = 0
    # Every number that led to the alert, by name.
    values: dict[str, float] = field(default_factory=dict)
    escalated_us: int | None = None
    confirmed_us: int | None = None
    ended_us: int | None = None
    # Rises with each change, so that the newer of two copies is known.
    revision: int = 1


class AlertDetails(TypedDict, total=False):
    """The fields of `Alert` that a rule may set when it raises or changes one."""

    priority: str
    message: str
    channel: str
    value: float
    threshold: float
    duration_s: int
    values: dict[str, float]
    escalated_us: int
    confirmed_us: int
    ended_us: int


@saved(name="Episode")
@dataclass
class Episode:
    """The active alert of one rule, if any. However long the condition lasts, one episode gives one alert.

    Each method returns a list that holds the alert if it changed, and is empty otherwise.
    """

    alert: Alert | None = None

    def begin(self, kind: str, onset_us: int, raised_us: int, **details: Unpack[AlertDetails]) -> list[Alert]:
        """Raise an alert, unless one is active. Its priority is that of its kind, unless the details give another."""
        if self.alert:
            return []
        details.setdefault("priority", ALERT_KINDS[kind].priority)
        self.alert = Alert(kind=kind, onset_us=onset_us, raised_us=raised_us, **details)
        return [self.alert]

    def change(self, **changes: Unpack[AlertDetails]) -> list[Alert]:
        """Change the active alert."""
        if not self.alert:
            return []
        self.alert = replace(self.alert, revision=self.alert.revision + 1, **changes)
        return [self.alert]

    def end(self, time_us: int) -> list[Alert]:
        """End the active alert."""
        ended = self.change(ended_us=time_us)
        self.alert = None
        return ended


@saved(name="Count")
@dataclass
class DurationCounter:
    """An on-delay timer: it counts for how long a condition has been true, in epochs of 10 s.

    A dip is a time in which the condition is false. A short dip or a short gap in the data pauses the count, and a
    longer one restarts it.
    """

    longest_dip_s: int = MAX_DIP_S
    # The start of the first epoch that is counted.
    since_us: int = 0
    # The end of the latest epoch that was added.
    last_us: int = 0
    true_s: int = 0
    dip_s: int = 0
    # Whether the condition was false just before the first epoch, and so became true at some time within it.
    began_midway: bool = False

    def add(self, end_us: int, is_true: bool) -> None:
        """Count the epoch that ends at this time."""
        was_false = self.dip_s > 0
        follows_gap = end_us - EPOCH_US - self.last_us > MAX_GAP_US
        self.last_us = end_us
        self.dip_s = 0 if is_true else self.dip_s + EPOCH_S
        if self.dip_s > self.longest_dip_s or follows_gap:
            self.true_s = 0
        if not is_true:
            return
        if not self.true_s:
            self.since_us = end_us - EPOCH_US
            self.began_midway = was_false and not follows_gap
        self.true_s += EPOCH_S

    def has_reached(self, duration_s: float) -> bool:
        """Whether the condition is true now, and has been for this long."""
        return self.true_s >= duration_s and not self.dip_s

    def has_surely_reached(self, duration_s: float) -> bool:
        """Like `has_reached`, without the epoch in which the condition began: it may have begun at its very end."""
        return self.has_reached(duration_s + EPOCH_S if self.began_midway else duration_s)


def format_alert_duration(seconds: float) -> str:
    """Format a duration for an alert's message, in minutes if they are whole."""
    return f"{seconds:.0f} s" if seconds % 60 else f"{seconds / 60:.0f} min"
