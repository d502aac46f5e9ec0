"""What a recording gave, in a few lines for the terminal and the report."""

from collections import Counter
from collections.abc import Mapping
from statistics import median

from neurobeat_service.analysis.run import Analysis
from neurobeat_service.times import duration, to_iso
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.handover import hand_over
from neurobeat_streaming.readers import Recording

_NAMES = {"icp": "ICP", "cpp": "CPP", "pbto2": "PbtO2", "prx": "PRx"}
_HEADLINE = {"d": "d", "d_vlf": "d_vlf", "u_plus_v": "u+v", "lfn": "LFn", "hfn": "HFn"}


def describe(recording: Recording) -> list[tuple[str, str]]:
    clock = f" from {to_iso(recording.start_us)}" if recording.has_clock else ", with no clock"
    kind = f"{recording.format}, simulated" if recording.simulated else recording.format
    return [
        ("Recording", f"{kind}: {duration(recording.duration_us / SECOND_US)}{clock}"),
        ("Channels", ", ".join(recording.channels)),
        *(("Note", note) for note in recording.notes),
    ]


def summarise(recording: Recording, analysis: Analysis) -> list[tuple[str, str]]:
    technical = Counter(alert.kind for alert in analysis.alerts if alert.priority == "technical")
    lines = [
        ("Signal", _signal(analysis.heart.usage_s)),
        ("Beats", _counted(analysis.beat_counts)),
        ("Windows", _windows(analysis)),
        ("Medians", _medians(analysis)),
        ("Pressures", _pressures(recording, analysis)),
        ("Alerts", _counted(Counter(alert.kind for alert in analysis.alerts if alert.priority != "technical"))),
        ("Technical", _counted(technical) if technical else ""),
    ]
    return describe(recording) + [(label, text) for label, text in lines if text]


def _signal(usage_s: Mapping[str, float]) -> str:
    if not (total_s := sum(usage_s.values())):
        return ""
    poor = [f"{duration(seconds)} {grade}" for grade, seconds in usage_s.items() if grade != "good" and seconds >= 0.5]
    return f"{usage_s.get('good', 0) / total_s:.1%} usable" + (f" ({', '.join(poor)})" if poor else "")


def _counted(counts: Counter[str]) -> str:
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in counts.most_common() if count)
    return f"{counts.total():,} ({kinds})" if kinds else "none"


def _windows(analysis: Analysis) -> str:
    fates = Counter(
        f"withheld for {fit.reason.replace('_', ' ')}"
        if fit.reason
        else "valid"
        if fit.measures["valid"]
        else "invalid"
        for fit in analysis.windows
    )
    is_unexplained = not fates["valid"] and not fates["invalid"] and analysis.heart.status.state != "ok"
    return _counted(fates) + (f". {analysis.heart.status.message}" if is_unexplained else "")


def _pressures(recording: Recording, analysis: Analysis) -> str:
    numbers = hand_over(recording.duration_us / SECOND_US, analysis.trends.present(), [], [], analysis.limits)
    parts = [
        f"{_NAMES[item.channel]} {item.comparison} {item.threshold:g} for {duration(item.duration_s)}"
        for item in numbers.excursions
        if item.duration_s
    ]
    if numbers.icp_dose is not None:
        parts.append(f"ICP dose {numbers.icp_dose:.1f} mmHg·h, with {numbers.channels['icp'].usable:.0%} of ICP usable")
    return "; ".join(parts)


def _medians(analysis: Analysis) -> str:
    medians = [f"{label} {median(values):.2f}" for name, label in _HEADLINE.items() if (values := analysis.valid(name))]
    return f"{', '.join(medians)}, over the valid windows" if medians else ""
