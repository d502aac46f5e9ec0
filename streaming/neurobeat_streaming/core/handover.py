"""What happened over a span, in the few numbers that a handover needs."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.core.trends import dose_mmhg_h
from neurobeat_streaming.core.trends.grid import EPOCH_S

CHANNELS = ("icp", "abp", "cpp", "hr", "pbto2", "prx")
_LONGEST_END_US = 3600 * SECOND_US


@dataclass(frozen=True)
class ChannelSummary:
    """`usable` is the share of the span that has a value."""

    mean: float
    lowest: float
    highest: float
    usable: float


@dataclass(frozen=True)
class Excursion:
    """For how long a channel's 10 s means were past a threshold."""

    channel: str
    comparison: str
    threshold: float
    duration_s: int


@dataclass(frozen=True)
class Change:
    """Medians of the valid windows in the first and the last hour that have any, or in their first and last third."""

    first: float
    last: float
    change: float


@dataclass(frozen=True)
class Handover:
    """`icp_dose` is in mmHg·h above 22."""

    channels: dict[str, ChannelSummary]
    excursions: list[Excursion]
    icp_dose: float | None
    plateau_waves: int
    alerts: dict[str, int]
    windows: int
    valid_windows: int
    d: Change | None
    u_plus_v: Change | None


def summarise_handover(
    span_s: float,
    means: Mapping[str, Floats],
    windows: Sequence[tuple[int, Mapping[str, object]]],
    alert_kinds: Sequence[str],
    limits: Thresholds,
) -> Handover:
    """`means` has each channel's values with no gaps, and `windows` each window's end and measures, in order."""
    present = {name: means[name] for name in CHANNELS if len(means.get(name, ()))}
    valid = [(end_us, measures) for end_us, measures in windows if measures["valid"]]
    return Handover(
        channels={name: _summary(values, span_s) for name, values in present.items()},
        excursions=_excursions(present, limits),
        icp_dose=dose_mmhg_h(present["icp"]) if "icp" in present else None,
        plateau_waves=alert_kinds.count("plateau_wave"),
        alerts=dict(Counter(alert_kinds)),
        windows=len(windows),
        valid_windows=len(valid),
        d=_change(valid, "d"),
        u_plus_v=_change(valid, "u_plus_v"),
    )


def _summary(values: Floats, span_s: float) -> ChannelSummary:
    covered_s = len(values) * EPOCH_S
    return ChannelSummary(
        float(values.mean()), float(values.min()), float(values.max()), covered_s / max(span_s, covered_s)
    )


def _excursions(means: Mapping[str, Floats], limits: Thresholds) -> list[Excursion]:
    tests = (
        ("icp", "above", np.greater, limits.icp_high_mmhg),
        ("icp", "at or above", np.greater_equal, limits.plateau_wave_mmhg),
        ("cpp", "below", np.less, limits.cpp_low_mmhg),
        ("cpp", "below", np.less, limits.cpp_critical_mmhg),
        ("pbto2", "below", np.less, limits.pbto2_low_mmhg),
        ("prx", "above", np.greater, limits.prx_impaired),
    )
    return [
        Excursion(name, words, threshold, EPOCH_S * int(test(means[name], threshold).sum()))
        for name, words, test, threshold in tests
        if name in means
    ]


def _change(windows: Sequence[tuple[int, Mapping[str, object]]], name: str) -> Change | None:
    series = [(end_us, value) for end_us, measures in windows if isinstance(value := measures.get(name), float)]
    if len(series) < 2:
        return None
    start_us, end_us = series[0][0], series[-1][0]
    length_us = min((end_us - start_us) // 3, _LONGEST_END_US)
    first = median(value for time_us, value in series if time_us <= start_us + length_us)
    last = median(value for time_us, value in series if time_us >= end_us - length_us)
    return Change(first, last, last - first)
