"""Follows one rule through time: one episode is one alert."""

from dataclasses import dataclass, field, replace
from typing import Any

from neurobeat_streaming.core.alerts.rules import Condition, Rule
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.trends.grid import STEP_S, STEP_US, Mean

LONGEST_DIP_S = 20
LONGEST_GAP_US = 60 * SECOND_US


@saved
@dataclass(frozen=True)
class Alert:
    """An alert as it stands. Its kind and `raised_us` name it, and each change comes with a higher revision."""

    kind: str
    priority: str
    onset_us: int
    raised_us: int
    channel: str
    value: float
    threshold: float
    duration_s: int
    message: str
    escalated_us: int | None = None
    confirmed_us: int | None = None
    ended_us: int | None = None
    revision: int = 1


@saved
@dataclass
class Count:
    """For how long something has been true. A short dip pauses the count, and a longer one restarts it."""

    longest_dip_s: int = LONGEST_DIP_S
    since_us: int = 0
    true_s: int = 0
    dip_s: int = 0

    def add(self, end_us: int, true: bool) -> None:
        self.dip_s = 0 if true else self.dip_s + STEP_S
        if true:
            self.since_us = self.since_us if self.true_s else end_us - STEP_US
            self.true_s += STEP_S
        elif self.dip_s > self.longest_dip_s:
            self.true_s = 0


@saved
@dataclass
class Episodes:
    rule: Rule
    alert: Alert | None = None
    last_us: int | None = None
    start: Count = field(default_factory=Count)
    escalation: Count = field(default_factory=Count)
    confirmation: Count = field(default_factory=Count)
    clear: Count = field(default_factory=lambda: Count(longest_dip_s=0))

    def push(self, means: list[Mean]) -> list[Alert]:
        """Return the alert each time that it changes."""
        changes = []
        for mean in means:
            if mean.channel == self.rule.start.channel and (self.last_us is None or mean.end_us > self.last_us):
                self._count(mean)
                changes += self._raise(mean) + self._escalate(mean) + self._confirm(mean) + self._clear(mean)
        return changes

    def end(self, time_us: int | None) -> list[Alert]:
        ended = self._change(ended_us=time_us)
        self.alert = None
        return ended

    def _count(self, mean: Mean) -> None:
        if self.last_us is not None and mean.end_us - STEP_US - self.last_us > LONGEST_GAP_US:
            self.start.true_s = self.escalation.true_s = self.confirmation.true_s = self.clear.true_s = 0
        self.last_us = mean.end_us
        rule = self.rule
        self.start.add(mean.end_us, rule.start.holds(mean.value))
        self.clear.add(mean.end_us, not rule.start.holds(mean.value))
        self.escalation.add(mean.end_us, rule.escalation is not None and rule.escalation.holds(mean.value))
        self.confirmation.add(mean.end_us, rule.confirmation is not None and rule.confirmation.holds(mean.value))

    def _raise(self, mean: Mean) -> list[Alert]:
        rule = self.rule
        for priority, condition, count in (
            ("high", rule.escalation, self.escalation),
            (rule.priority, rule.start, self.start),
        ):
            if self.alert is None and condition and count.true_s >= condition.duration_s:
                cause = _cause(condition, mean)
                self.alert = Alert(rule.kind, priority, self.start.since_us, mean.end_us, mean.channel, **cause)
                return [self.alert]
        return []

    def _escalate(self, mean: Mean) -> list[Alert]:
        condition = self.rule.escalation
        if (
            self.alert
            and self.alert.priority != "high"
            and condition
            and self.escalation.true_s >= condition.duration_s
        ):
            return self._change(priority="high", escalated_us=mean.end_us, **_cause(condition, mean))
        return []

    def _confirm(self, mean: Mean) -> list[Alert]:
        condition = self.rule.confirmation
        if (
            self.alert
            and not self.alert.confirmed_us
            and condition
            and self.confirmation.true_s >= condition.duration_s
        ):
            return self._change(confirmed_us=mean.end_us)
        return []

    def _clear(self, mean: Mean) -> list[Alert]:
        return self.end(mean.end_us) if self.clear.true_s >= self.rule.clear_s else []

    def _change(self, **changes: Any) -> list[Alert]:
        if self.alert is None:
            return []
        self.alert = replace(self.alert, revision=self.alert.revision + 1, **changes)
        return [self.alert]


def _cause(condition: Condition, mean: Mean) -> dict[str, Any]:
    return {
        "value": mean.value,
        "threshold": condition.threshold,
        "duration_s": condition.duration_s,
        "message": condition.describe(mean.value),
    }
