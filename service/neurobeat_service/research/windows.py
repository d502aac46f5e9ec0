"""Selection and summary statistics of fitted windows."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from neurobeat_service.research.charts import BoxStats, box_stats
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS
from neurobeat_streaming.core.chunks import MAX_TIME_US, MIN_TIME_US
from neurobeat_streaming.core.window_fit import WindowFit

# The prefix of each model's measures. "ar" is the AR comparator of Almeida et al. (2017).
MODEL_PREFIXES = {"arfima": "", "ar": "ar_"}
# The studies use the papers' threshold, whatever a site sets for its alerts, so that sites can compare their results.
VOLATILE_U_PLUS_V = DEFAULT_THRESHOLDS.volatile_u_plus_v


def windows_within(
    windows: Iterable[WindowFit], start_us: int = MIN_TIME_US, end_us: int = MAX_TIME_US
) -> list[WindowFit]:
    """Select the windows that lie completely inside a span."""
    return [window for window in windows if start_us <= window.start_us and window.end_us <= end_us]


def valid_windows(windows: Iterable[WindowFit], *models: str) -> list[WindowFit]:
    """Select the windows in which all the given models are valid. The default is ARFIMA alone."""
    flags = [f"{MODEL_PREFIXES[model]}valid" for model in models or ("arfima",)]
    return [window for window in windows if all(map(window.measures.get, flags))]


def non_overlapping(windows: Iterable[WindowFit]) -> list[WindowFit]:
    """Select as many windows as possible that share no beat, starting from the first."""
    selected: list[WindowFit] = []
    for window in windows:
        if not selected or window.start_us >= selected[-1].end_us:
            selected.append(window)
    return selected


def is_volatile(measures: Mapping[str, Any]) -> bool:
    """Whether a valid window's u + v reaches the papers' threshold."""
    return bool(measures["u_plus_v"] >= VOLATILE_U_PLUS_V)


def measure_values(windows: Iterable[WindowFit], measure: str) -> list[Any]:
    """List one measure of each window, with None where it is missing."""
    return [window.measures.get(measure) for window in windows]


def measure_box(windows: Sequence[WindowFit], measure: str) -> BoxStats | None:
    """Compute the percentiles of a measure, with each window weighted by its beats."""
    return box_stats(measure_values(windows, measure), [window.beats for window in windows])


def beat_share(subset: Iterable[WindowFit], windows: Iterable[WindowFit]) -> float | None:
    """Return the share of `windows` that `subset` makes up, with each window weighted by its beats."""
    total = sum(window.beats for window in windows)
    return sum(window.beats for window in subset) / total if total else None


def count_outcomes(windows: Iterable[WindowFit]) -> Counter[str]:
    """Count the windows that are valid, invalid, or withheld for each reason."""
    return Counter(map(_outcome, windows))


def why_none_valid(windows: Sequence[WindowFit]) -> str:
    """Explain why there is no valid window."""
    if not windows:
        return "There is no window: one needs an unbroken run of beats, from ECG or an RR list, of about 15 min."
    outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in count_outcomes(windows).most_common())
    return f"No window is valid: {outcomes}."


def _outcome(window: WindowFit) -> str:
    if window.reason:
        return f"withheld for {window.reason.replace('_', ' ')}"
    return "valid" if window.measures["valid"] else "invalid"
