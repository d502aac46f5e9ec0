"""Level alerts: a channel's 10 s means stay past a threshold. `ALERT_KINDS` says which channels have one."""

import functools
import math
import operator
from dataclasses import dataclass, field, replace

from neurobeat_streaming.core.alerts.alert import Alert, AlertDetails, DurationCounter, Episode, format_alert_duration
from neurobeat_streaming.core.alerts.kinds import ALERT_KINDS, DEFAULT_CLEAR_S, Comparison, Level
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.channels import CHANNELS
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.trends.grid import EPOCH_S, EPOCH_US, Mean

OPERATORS = {"above": operator.gt, "at or above": operator.ge, "below": operator.lt}


@dataclass(frozen=True)
class Condition:
    """A `Level` with one bed's thresholds filled in."""

    comparison: Comparison
    threshold: float
    duration_s: int
    # If above 0, the value tested is a moving average over this span.
    averaged_s: int = 0

    @classmethod
    def from_level(cls, level: Level, thresholds: Thresholds) -> "Condition":
        """Look up the thresholds that the level names."""
        duration_s = getattr(thresholds, level.duration) if level.duration else EPOCH_S
        averaged_s = getattr(thresholds, level.averaged_over) if level.averaged_over else 0
        return cls(level.comparison, getattr(thresholds, level.threshold), duration_s, averaged_s)

    def holds(self, value: float) -> bool:
        """Whether the value is past the threshold."""
        return bool(OPERATORS[self.comparison](value, self.threshold))

    def describe(self, mean: Mean) -> AlertDetails:
        """The message and the numbers of an alert that this mean has raised."""
        channel = CHANNELS[mean.channel]
        # One decimal at least, so that a value just past a whole threshold does not look equal to it.
        value = f"{mean.value:.{max(channel.display.digits, 1)}f} {channel.display.unit or ''}".rstrip()
        test = f"{self.comparison} {self.threshold:g}"
        if self.averaged_s:
            message = f"{channel.plain_label} averaged {value} over {format_alert_duration(self.averaged_s)}, {test}."
        else:
            message = f"{channel.plain_label} was {value}, {test} for {format_alert_duration(self.duration_s)}."
        return AlertDetails(
            message=message,
            channel=mean.channel,
            value=mean.value,
            values={mean.channel: mean.value},
            threshold=self.threshold,
            duration_s=self.averaged_s or self.duration_s,
        )


@dataclass(frozen=True)
class LevelRule:
    """An `AlertKind` that has a level, with one bed's thresholds filled in."""

    kind: str
    channel: str
    start: Condition
    escalation: Condition | None = None
    confirmed_s: float = math.inf
    clear_s: int = DEFAULT_CLEAR_S


@functools.lru_cache(maxsize=256)
def level_rules(thresholds: Thresholds) -> tuple[LevelRule, ...]:
    """The rules of all level alerts under these thresholds."""
    rules = []
    for name, kind in ALERT_KINDS.items():
        if kind.level and kind.series:
            start = Condition.from_level(kind.level, thresholds)
            escalation = Condition.from_level(kind.escalation, thresholds) if kind.escalation else None
            confirmed_s = getattr(thresholds, kind.confirmed_after) if kind.confirmed_after else math.inf
            rules.append(LevelRule(name, kind.series, start, escalation, confirmed_s, kind.clear_s))
    return tuple(rules)


@saved(name="Average")
@dataclass
class MovingAverage:
    """A moving average of a channel's 10 s means."""

    # The start of the data since the last gap that emptied the span.
    first_us: int | None = None
    times_us: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)

    def push(self, mean: Mean, span_s: int) -> Mean | None:
        """Add a mean and return the average, once a whole span has passed and at least half of it has values."""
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
    """The state of one level rule in one stay."""

    episode: Episode = field(default_factory=Episode)
    last_us: int | None = None
    average: MovingAverage = field(default_factory=MovingAverage)
    # Timers for the condition that raises the alert, the one that escalates it, and the absence that ends it.
    start: DurationCounter = field(default_factory=DurationCounter)
    escalation: DurationCounter = field(default_factory=DurationCounter)
    clear: DurationCounter = field(default_factory=lambda: DurationCounter(longest_dip_s=0))

    def push(self, mean: Mean, rule: LevelRule) -> list[Alert]:
        """Test one mean and return the changes. The rule comes with each mean, so a new threshold applies at once."""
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
        return self.episode.begin(rule.kind, self.start.since_us, mean.end_us, **rule.start.describe(mean))

    def _escalate(self, mean: Mean, rule: LevelRule) -> list[Alert]:
        if rule.escalation is None:
            return []
        self.escalation.add(mean.end_us, rule.escalation.holds(mean.value))
        alert = self.episode.alert
        if not self.escalation.has_surely_reached(rule.escalation.duration_s) or (alert and alert.priority == "high"):
            return []
        details = rule.escalation.describe(mean)
        details["priority"] = "high"
        if not alert:
            return self.episode.begin(rule.kind, self.start.since_us, mean.end_us, **details)
        details["escalated_us"] = mean.end_us
        return self.episode.change(**details)

    def _confirm(self, mean: Mean, rule: LevelRule) -> list[Alert]:
        alert = self.episode.alert
        if alert and alert.confirmed_us is None and self.start.has_surely_reached(rule.confirmed_s):
            return self.episode.change(confirmed_us=mean.end_us)
        return []


@saved(name="LevelAlerts")
@dataclass
class LevelAlerts:
    """All level alerts of one stay."""

    # The state of each rule, by its kind.
    watches: dict[str, LevelState] = field(default_factory=dict)

    def push(self, means: list[Mean], thresholds: Thresholds) -> list[Alert]:
        """Test new means, and return the alerts that were raised, changed or ended."""
        if not means:
            return []
        changes = []
        for rule in level_rules(thresholds):
            for mean in means:
                if mean.channel == rule.channel:
                    if rule.kind not in self.watches:
                        self.watches[rule.kind] = LevelState()
                    changes += self.watches[rule.kind].push(mean, rule)
        return changes
