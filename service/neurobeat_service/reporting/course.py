"""All that a report tells, alike for a recording and a stay, and its summary in a few lines."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import median
from typing import Any

from neurobeat_service.studies.subject import Subject
from neurobeat_service.studies.windows import fates, valid, why_none_valid
from neurobeat_service.times import duration
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.core.handover import Excursion, Handover, hand_over
from neurobeat_streaming.core.heart import HeartStatus

Lines = list[tuple[str, str]]

_LABELS = {
    **{"icp": "ICP", "abp": "ABP", "cpp": "CPP", "hr": "HR", "amp": "AMP", "prx": "PRx", "rap": "RAP", "cbf": "CBF"},
    **{"cppopt": "CPPopt", "icp_dose": "ICP dose", "etco2": "EtCO2", "pbto2": "PbtO2"},
    **{"u_plus_v": "u+v", "lfn": "LFn", "hfn": "HFn"},
}
_HEADLINE = ("d", "d_vlf", "u_plus_v", "lfn", "hfn")


@dataclass(frozen=True)
class Course:
    """`about` says what the data is.

    Only a recording has `usage_s`, the seconds of ECG in each grade, and `notes` on what its reading assumed.
    """

    about: Lines
    subject: Subject
    duration_us: int
    simulated: bool
    alerts: Sequence[Any]
    limits: Thresholds
    beat_counts: Counter[str]
    status: HeartStatus
    usage_s: Mapping[str, float] = field(default_factory=dict)
    notes: Sequence[str] = ()

    @cached_property
    def means(self) -> dict[str, Floats]:
        """Of the channels that have any."""
        return {name: values for name, values in self.subject.means.present().items() if len(values)}

    @cached_property
    def handover(self) -> Handover:
        return hand_over(self.duration_us / SECOND_US, self.means, [], [], self.limits)

    def valid_measures(self) -> dict[str, list[float]]:
        rows = [window.measures for window in valid(self.subject.windows)]
        values: dict[str, Any] = {name: [row[name] for row in rows if row[name] is not None] for name in _HEADLINE}
        return {name: own for name, own in values.items() if own}

    def window_fates(self) -> Counter[str]:
        return fates(self.subject.windows)

    def why_none_valid(self) -> str:
        if self.subject.windows:
            return why_none_valid(self.subject.windows)
        if self.status.state not in ("ok", "collecting", "missing"):
            return self.status.message
        if not self.beat_counts.total():
            return "No beats were found. They come from an ECG or an RR list."
        return f"A window needs an unbroken run of {self.subject.heart.shortest_window_beats} beats."

    def quality(self) -> Lines:
        windows = _counted(self.window_fates()) if self.subject.windows else f"none. {self.why_none_valid()}"
        return _said(Signal=_signal(self.usage_s), Beats=_counted(self.beat_counts), Windows=windows)

    def findings(self) -> Lines:
        technical = Counter(alert.kind for alert in self.alerts if alert.priority == "technical")
        medians = ", ".join(f"{label(name)} {median(own):.2f}" for name, own in self.valid_measures().items())
        return _said(
            Medians=medians and f"{medians}, over the valid windows",
            Pressures=self._pressures(),
            Alerts=_counted(Counter(alert.kind for alert in self.alerts if alert.priority != "technical")),
            Technical=_counted(technical) if technical else "",
        )

    def _pressures(self) -> str:
        numbers = self.handover
        parts = [f"{condition(item)} for {duration(item.duration_s)}" for item in numbers.excursions if item.duration_s]
        if numbers.icp_dose is not None:
            usable = numbers.channels["icp"].usable
            parts.append(f"ICP dose {numbers.icp_dose:.1f} mmHg·h, with {usable:.0%} of ICP usable")
        return "; ".join(parts)


def label(name: str) -> str:
    return _LABELS.get(name, name)


def condition(excursion: Excursion) -> str:
    return f"{label(excursion.channel)} {excursion.comparison} {excursion.threshold:g}"


def _said(**lines: str) -> Lines:
    return [(name, text) for name, text in lines.items() if text]


def _signal(usage_s: Mapping[str, float]) -> str:
    if not (total_s := sum(usage_s.values())):
        return ""
    poor = [f"{duration(seconds)} {grade}" for grade, seconds in usage_s.items() if grade != "good" and seconds >= 0.5]
    return f"{usage_s.get('good', 0) / total_s:.1%} usable" + (f" ({', '.join(poor)})" if poor else "")


def _counted(counts: Counter[str]) -> str:
    return f"{counts.total():,} ({_kinds(counts)})" if counts.total() else "none"


def _kinds(counts: Counter[str]) -> str:
    return ", ".join(f"{count:,} {kind}" for kind, count in counts.most_common() if count)
