"""Chooses and summarises fitted windows."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from neurobeat_service.studies.charts import Spread, spread
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS
from neurobeat_streaming.core.fitting import WindowFit

# What the comparator's measures start with, and the fit's own.
MODELS = {"arfima": "", "ar": "ar_"}
# Studies keep the papers' level whatever a site sets for its alerts, so that sites can compare their shares.
VOLATILE = DEFAULT_THRESHOLDS.volatile_u_plus_v


def within(windows: Iterable[WindowFit], start_us: int = -(2**62), end_us: int = 2**62) -> list[WindowFit]:
    """Those that lie wholly in the span."""
    return [window for window in windows if start_us <= window.start_us and window.end_us <= end_us]


def valid(windows: Iterable[WindowFit], *models: str) -> list[WindowFit]:
    """Those in which each of these models is valid. A window's own validity is ARFIMA's."""
    flags = [f"{MODELS[model]}valid" for model in models or ("arfima",)]
    return [window for window in windows if all(map(window.measures.get, flags))]


def is_volatile(measures: Mapping[str, Any]) -> bool:
    return bool(measures["u_plus_v"] >= VOLATILE)


def separate(windows: Iterable[WindowFit]) -> list[WindowFit]:
    """As many as share no beat."""
    kept: list[WindowFit] = []
    for window in windows:
        if not kept or window.start_us >= kept[-1].end_us:
            kept.append(window)
    return kept


def values_of(windows: Iterable[WindowFit], measure: str) -> list[Any]:
    return [window.measures.get(measure) for window in windows]


def spread_of(windows: Sequence[WindowFit], measure: str) -> Spread | None:
    """Weighted by beats."""
    return spread(values_of(windows, measure), [window.beats for window in windows])


def share(some: Iterable[WindowFit], windows: Iterable[WindowFit]) -> float | None:
    """Weighted by beats."""
    total = sum(window.beats for window in windows)
    return sum(window.beats for window in some) / total if total else None


def fates(windows: Iterable[WindowFit]) -> Counter[str]:
    return Counter(map(_fate, windows))


def why_none_valid(windows: Sequence[WindowFit]) -> str:
    if not windows:
        return "There is no window: one needs an unbroken run of beats, from ECG or an RR list, of about 15 min."
    return f"No window is valid: {', '.join(f'{count:,} {fate}' for fate, count in fates(windows).most_common())}."


def _fate(fit: WindowFit) -> str:
    if fit.reason:
        return f"withheld for {fit.reason.replace('_', ' ')}"
    return "valid" if fit.measures["valid"] else "invalid"
