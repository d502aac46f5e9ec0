"""The pressure alerts, as data."""

import operator
from dataclasses import dataclass

from neurobeat_streaming.core.saving import saved

_TESTS = {">": operator.gt, ">=": operator.ge, "<": operator.lt}
_WORDS = {">": "above", ">=": "at or above", "<": "below"}


@saved
@dataclass(frozen=True)
class Condition:
    channel: str
    comparison: str
    threshold: float
    duration_s: int

    def holds(self, value: float) -> bool:
        return bool(_TESTS[self.comparison](value, self.threshold))

    def describe(self, value: float) -> str:
        duration = f"{self.duration_s} s" if self.duration_s % 60 else f"{self.duration_s // 60} min"
        limit = f"{_WORDS[self.comparison]} {self.threshold:g} mmHg for {duration}"
        return f"{self.channel.upper()} was {limit}, at {value:.1f} mmHg."


@saved
@dataclass(frozen=True)
class Rule:
    """`escalation` makes the alert high, and raises it if need be. `confirmation` only marks it."""

    kind: str
    priority: str
    start: Condition
    escalation: Condition | None = None
    confirmation: Condition | None = None
    clear_s: int = 180


PRESSURE_RULES = (
    Rule("plateau_wave", "high", Condition("icp", ">=", 40, 60), confirmation=Condition("icp", ">=", 40, 300)),
    Rule("icp_high", "medium", Condition("icp", ">", 22, 300)),
    Rule("cpp_low", "medium", Condition("cpp", "<", 60, 300), escalation=Condition("cpp", "<", 50, 60)),
)
