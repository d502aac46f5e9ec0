"""Alerts on a channel that stays past a level: ICP, CPP, PbtO2 and PRx."""

import functools
import math
import operator
from dataclasses import dataclass, field, replace
from typing import Any

from neurobeat_streaming.core.alerts.alert import Alert, DurationCounter, Episode, format_duration
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.trends.grid import EPOCH_S, EPOCH_US, Mean

_TESTS = {"above": operator.gt, "at or above": operator.ge, "below": operator.lt}
_NAMES = {"icp": "ICP", "cpp": "CPP", "pbto2": "PbtO2"}


@dataclass(frozen=True)
class Condition:
    """With `averaged_s`, the value tested is a mean over that span."""

    comparison: str
    threshold: float
    duration_s: int
    averaged_s: int = 0

    def holds(self, value: float) -> bool:
        return bool(_TESTS[self.comparison](value, self.threshold))

    def cause(self, mean: Mean) -> dict[str, Any]:
        limit = f"{self.comparison} {self.threshold:g}"
        if self.averaged_s:
            message = f"PRx averaged {mean.value:.2f} over {format_duration(self.averaged_s)}, {limit}."
        else:
            message = (
                f"{_NAMES[mean.channel]} was {mean.value:.1f} mmHg, {limit} for {format_duration(self.duration_s)}."
            )
        return {
            "message": message,
            "channel": mean.channel,
            "value": mean.value,
            "values": {mean.channel: mean.value},
            "threshold": self.threshold,
            "duration_s": self.averaged_s or self.duration_s,
        }


@dataclass(frozen=True)
class LevelRule:
    """`escalation` makes the alert high, and raises it if need be. `confirmed_s` only marks it."""

    kind: str
    channel: str
    start: Condition
    escalation: Condition | None = None
    confirmed_s: float = math.inf
    clear_s: int = 180


@functools.lru_cache(maxsize=256)
def level_rules(limits: Thresholds) -> tuple[LevelRule, ...]:
    plateau = Condition("at or above", limits.plateau_wave_mmhg, limits.plateau_wave_s)
    critical = Condition("below", limits.cpp_critical_mmhg, limits.cpp_critical_s)
    impaired = Condition("above", limits.prx_impaired, EPOCH_S, limits.prx_span_s)
    return (
        LevelRule("plateau_wave", "icp", plateau, confirmed_s=limits.plateau_confirmed_s),
        LevelRule("icp_high", "icp", Condition("above", limits.icp_high_mmhg, limits.icp_high_s)),
        LevelRule("cpp_low", "cpp", Condition("below", limits.cpp_low_mmhg, limits.cpp_low_s), escalation=critical),
        LevelRule("pbto2_low", "pbto2", Condition("below", limits.pbto2_low_mmhg, limits.pbto2_low_s)),
        LevelRule("autoregulation_impaired", "prx", impaired, clear_s=900),
    )


@saved(name="Average")
@dataclass
class MovingAverage:
    """A channel's mean over a span that has fully passed, and half of which has values."""

    first_us: int | None = None
    times_us: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)

    def push(self, mean: Mean, span_s: int) -> Mean | None:
        since_us = mean.end_us - span_s * SECOND_US
        while self.times_us and self.times_us[0] <= since_us:
            del self.times_us[0], self.values[0]
        if self.first_us is None or not self.times_us:
            self.first_us = mean.end_us - EPOCH_US
        self.times_us.append(mean.end_us)
        self.values.append(mean.value)
        if self.first_us > since_us or len(self.values) * EPOCH_S < span_s / 2:
            return None
        return replace(mean, value=round(math.fsum(self.values) / len(self.values), 6))


@saved(name="LevelWatch")
@dataclass
class LevelState:
    """Follows one rule. The rule comes with each mean, so that a new threshold is in force at once."""

    episode: Episode = field(default_factory=Episode)
    last_us: int | None = None
    average: MovingAverage = field(default_factory=MovingAverage)
    start: DurationCounter = field(default_factory=DurationCounter)
    escalation: DurationCounter = field(default_factory=DurationCounter)
    clear: DurationCounter = field(default_factory=lambda: DurationCounter(longest_dip_s=0))

    def push(self, mean: Mean, rule: LevelRule) -> list[Alert]:
        if self.last_us is not None and mean.end_us <= self.last_us:
            return []
        self.last_us = mean.end_us
        tested = self.average.push(mean, rule.start.averaged_s) if rule.start.averaged_s else mean
        if tested is None:
            return []
        holds = rule.start.holds(tested.value)
        self.start.add(tested.end_us, holds)
        self.clear.add(tested.end_us, not holds)
        if self.clear.has_reached(rule.clear_s):
            self.escalation.true_s = 0
            return self.episode.end(tested.end_us)
        return self._escalate(tested, rule) + self._raise(tested, rule) + self._confirm(tested, rule)

    def _raise(self, mean: Mean, rule: LevelRule) -> list[Alert]:
        if self.episode.alert or not self.start.has_surely_reached(rule.start.duration_s):
            return []
        return self.episode.begin(rule.kind, self.start.since_us, mean.end_us, **rule.start.cause(mean))

    def _escalate(self, mean: Mean, rule: LevelRule) -> list[Alert]:
        if rule.escalation is None:
            return []
        self.escalation.add(mean.end_us, rule.escalation.holds(mean.value))
        alert = self.episode.alert
        if not self.escalation.has_surely_reached(rule.escalation.duration_s) or (alert and alert.priority == "high"):
            return []
        cause = rule.escalation.cause(mean) | {"priority": "high"}
        if alert:
            return self.episode.change(escalated_us=mean.end_us, **cause)
        return self.episode.begin(rule.kind, self.start.since_us, mean.end_us, **cause)

    def _confirm(self, mean: Mean, rule: LevelRule) -> list[Alert]:
        alert = self.episode.alert
        if alert and alert.confirmed_us is None and self.start.has_surely_reached(rule.confirmed_s):
            return self.episode.change(confirmed_us=mean.end_us)
        return []


@saved(name="LevelAlerts")
@dataclass
class LevelAlerts:
    watches: dict[str, LevelState] = field(default_factory=dict)

    def push(self, means: list[Mean], limits: Thresholds) -> list[Alert]:
        changes = []
        for rule in level_rules(limits) if means else ():
            for mean in means:
                if mean.channel == rule.channel:
                    if rule.kind not in self.watches:
                        self.watches[rule.kind] = LevelState()
                    changes += self.watches[rule.kind].push(mean, rule)
        return changes
