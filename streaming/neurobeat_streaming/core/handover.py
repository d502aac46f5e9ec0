"""The handover summary: what happened over a span of time, in the few numbers that the next shift needs."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any

from neurobeat_streaming.core.alerts.kinds import ALERT_KINDS
from neurobeat_streaming.core.alerts.levels import OPERATORS, level_rules
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.channels import SUMMARISED_CHANNELS
from neurobeat_streaming.core.chunks import HOUR_US, Floats
from neurobeat_streaming.core.trends import dose_mmhg_h
from neurobeat_streaming.core.trends.grid import EPOCH_S

# The end of each window and its measures, in time order.
TimedMeasures = Sequence[tuple[int, Mapping[str, object]]]


def _described_field(description: str) -> Any:
    """A required field with a description for /openapi.json."""
    return field(metadata={"description": description})


@dataclass(frozen=True)
class ChannelSummary:
    """The 10 s means of one channel over the span."""

    mean: float = _described_field("The average of the 10 s means, in the channel's unit.")
    lowest: float = _described_field("The lowest 10 s mean, in the channel's unit.")
    highest: float = _described_field("The highest 10 s mean, in the channel's unit.")
    usable: float = _described_field("The share of the span in which the channel has a value, from 0 to 1.")


@dataclass(frozen=True)
class Excursion:
    """For how long a channel's 10 s means were past a threshold."""

    channel: str = _described_field("The name of the channel.")
    comparison: str = _described_field("The side of the threshold that counts: `above`, `at or above` or `below`.")
    threshold: float = _described_field("The alert threshold, in the channel's unit.")
    duration_s: int = _described_field("The total time that the channel was past the threshold, in seconds.")


@dataclass(frozen=True)
class Change:
    """How a window measure changed over the span.

    It compares the first and the last hour that have valid windows. If these cover under 3 h, it compares their first
    and last third.
    """

    first: float = _described_field("The median of the measure in the first valid windows of the span.")
    last: float = _described_field("The median of the measure in the last valid windows of the span.")
    change: float = _described_field("The last median minus the first median.")


@dataclass(frozen=True)
class Handover:
    """The summary of one span of a stay."""

    channels: dict[str, ChannelSummary]
    excursions: list[Excursion]
    # The area of ICP above 22 mmHg, in mmHg·h.
    icp_dose: float | None
    plateau_waves: int
    # The number of alerts of each kind.
    alerts: dict[str, int]
    windows: int
    valid_windows: int
    d: Change | None
    u_plus_v: Change | None


def summarise_handover(
    span_s: float,
    means: Mapping[str, Floats],
    windows: TimedMeasures,
    alert_kinds: Sequence[str],
    thresholds: Thresholds,
) -> Handover:
    """Summarise a span. `means` has each channel's 10 s means, without the missing ones."""
    present = {name: means[name] for name in SUMMARISED_CHANNELS if len(means.get(name, ()))}
    valid = [(end_us, measures) for end_us, measures in windows if measures["valid"]]
    return Handover(
        channels={name: _summarise_channel(values, span_s) for name, values in present.items()},
        excursions=_excursions(present, thresholds),
        icp_dose=dose_mmhg_h(present["icp"]) if "icp" in present else None,
        plateau_waves=alert_kinds.count("plateau_wave"),
        alerts=dict(Counter(alert_kinds)),
        windows=len(windows),
        valid_windows=len(valid),
        d=_change(valid, "d"),
        u_plus_v=_change(valid, "u_plus_v"),
    )


def _summarise_channel(values: Floats, span_s: float) -> ChannelSummary:
    covered_s = len(values) * EPOCH_S
    usable = covered_s / max(span_s, covered_s)
    return ChannelSummary(float(values.mean()), float(values.min()), float(values.max()), usable)


def _excursions(means: Mapping[str, Floats], thresholds: Thresholds) -> list[Excursion]:
    """The time past each level of each level alert. A channel's levels stand together, with the most urgent last."""
    rules = [rule for rule in level_rules(thresholds) if rule.channel in means]
    channels = [rule.channel for rule in rules]
    rules.sort(key=lambda rule: (channels.index(rule.channel), ALERT_KINDS[rule.kind].priority == "high"))
    excursions = []
    for rule in rules:
        for condition in filter(None, (rule.start, rule.escalation)):
            is_past = OPERATORS[condition.comparison](means[rule.channel], condition.threshold)
            duration_s = EPOCH_S * int(is_past.sum())
            excursions.append(Excursion(rule.channel, condition.comparison, condition.threshold, duration_s))
    return excursions


def _change(windows: TimedMeasures, name: str) -> Change | None:
    series = [(end_us, value) for end_us, measures in windows if isinstance(value := measures.get(name), float)]
    if len(series) < 2:
        return None
    start_us = series[0][0]
    end_us = series[-1][0]
    length_us = min((end_us - start_us) // 3, HOUR_US)
    first = median(value for time_us, value in series if time_us <= start_us + length_us)
    last = median(value for time_us, value in series if time_us >= end_us - length_us)
    return Change(first, last, last - first)
