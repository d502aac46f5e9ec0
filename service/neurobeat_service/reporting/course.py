"""All that a report tells, alike for a recording and a stay, and its summary in a few lines."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any

from neurobeat_service.studies.subject import Subject
from neurobeat_service.times import duration
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.handover import hand_over
from neurobeat_streaming.core.heart import HeartStatus

Lines = list[tuple[str, str]]

LABELS = {
    **{"icp": "ICP", "abp": "ABP", "cpp": "CPP", "hr": "HR", "amp": "AMP", "prx": "PRx", "rap": "RAP", "cbf": "CBF"},
    **{"cppopt": "CPPopt", "icp_dose": "ICP dose", "etco2": "EtCO2", "pbto2": "PbtO2"},
    **{"u_plus_v": "u+v", "lfn": "LFn", "hfn": "HFn"},
}
_HEADLINE = ("d", "d_vlf", "u_plus_v", "lfn", "hfn")


@dataclass(frozen=True)
class Course:
    """`about` says what the data is. Only a recording has `usage_s`, the seconds of ECG in each grade."""

    about: Lines
    subject: Subject
    duration_us: int
    simulated: bool
    alerts: Sequence[Any]
    limits: Thresholds
    beat_counts: Counter[str]
    status: HeartStatus
    usage_s: Mapping[str, float] = field(default_factory=dict)

    def medians(self) -> dict[str, float]:
        valid = [window.measures for window in self.subject.windows if window.measures["valid"]]
        values: dict[str, Any] = {name: [row[name] for row in valid if row[name] is not None] for name in _HEADLINE}
        return {name: median(own) for name, own in values.items() if own}

    def quality(self) -> Lines:
        return _said(Signal=_signal(self.usage_s), Beats=_counted(self.beat_counts), Windows=self._windows())

    def findings(self) -> Lines:
        technical = Counter(alert.kind for alert in self.alerts if alert.priority == "technical")
        medians = ", ".join(f"{LABELS.get(name, name)} {value:.2f}" for name, value in self.medians().items())
        return _said(
            Medians=medians and f"{medians}, over the valid windows",
            Pressures=self._pressures(),
            Alerts=_counted(Counter(alert.kind for alert in self.alerts if alert.priority != "technical")),
            Technical=_counted(technical) if technical else "",
        )

    def _windows(self) -> str:
        fates = Counter(
            f"withheld for {fit.reason.replace('_', ' ')}"
            if fit.reason
            else "valid"
            if fit.measures["valid"]
            else "invalid"
            for fit in self.subject.windows
        )
        is_unexplained = not fates["valid"] and not fates["invalid"] and self.status.state != "ok"
        return _counted(fates) + (f". {self.status.message}" if is_unexplained else "")

    def _pressures(self) -> str:
        numbers = hand_over(self.duration_us / SECOND_US, self.subject.means.present(), [], [], self.limits)
        parts = [
            f"{LABELS[item.channel]} {item.comparison} {item.threshold:g} for {duration(item.duration_s)}"
            for item in numbers.excursions
            if item.duration_s
        ]
        if numbers.icp_dose is not None:
            usable = numbers.channels["icp"].usable
            parts.append(f"ICP dose {numbers.icp_dose:.1f} mmHg·h, with {usable:.0%} of ICP usable")
        return "; ".join(parts)


def _said(**lines: str) -> Lines:
    return [(label, text) for label, text in lines.items() if text]


def _signal(usage_s: Mapping[str, float]) -> str:
    if not (total_s := sum(usage_s.values())):
        return ""
    poor = [f"{duration(seconds)} {grade}" for grade, seconds in usage_s.items() if grade != "good" and seconds >= 0.5]
    return f"{usage_s.get('good', 0) / total_s:.1%} usable" + (f" ({', '.join(poor)})" if poor else "")


def _counted(counts: Counter[str]) -> str:
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in counts.most_common() if count)
    return f"{counts.total():,} ({kinds})" if kinds else "none"
