"""Which measures a person has, and what they are called."""

from collections.abc import Callable, Mapping
from typing import Any

from neurobeat_service.studies.windows import is_volatile

PERIODS = {"all": "Overall", "day": "Day", "night": "Night"}
MODEL_CLASSES = ("arfima", "arch", "garch", "neither")

_FITTED = ("d", "d_vlf", "u", "v", "u_plus_v", "ladder_u", "ladder_v", "egarch_u", "egarch_v", "xi", "shock_impact")
_POWERS = ("lf", "hf", "tp", "lfn", "hfn", "lf_hf")
_SPECTRAL = (*_POWERS, "lfn_full", "hfn_full")
_CLASSIC = (
    *("mean_rr_ms", "sdnn_ms", "sdsd_ms", "rmssd_ms"),
    *(f"{method}_{power}" for method in ("welch", "short_ar", "ar") for power in _POWERS),
)

Test = Callable[[Mapping[str, Any]], bool]


def _is_class(name: str) -> Test:
    return lambda fit: bool(fit["model_class"] == name)


# Each is asked of a segment's measures.
_SHARES: dict[str, Test] = {
    "share_volatility": lambda fit: bool(fit["model_class"] != "arfima"),
    "share_volatile": is_volatile,
    "share_leverage": lambda fit: bool(fit["leverage"]),
    "share_egarch_preferred": lambda fit: bool(fit["egarch_preferred"]),
    **{f"share_{name}": _is_class(name) for name in MODEL_CLASSES},
}

MEASURES = (*_FITTED, *_SHARES, *_SPECTRAL, *_CLASSIC)

# Those of the papers' tables, which the report shows.
SHOWN = {
    "d": "d",
    "d_vlf": "d_vlf",
    "u": "GARCH u",
    "v": "GARCH v",
    "u_plus_v": "u + v",
    "ladder_u": "Ladder u",
    "ladder_v": "Ladder v",
    "egarch_u": "EGARCH u",
    "egarch_v": "EGARCH v",
    "xi": "Leverage ξ",
    "shock_impact": "Shock impact",
    "share_volatility": "Share with volatility",
    "share_leverage": "Share with leverage",
    "share_garch": "Share needing GARCH",
    "lfn": "LFn",
    "hfn": "HFn",
    "sdnn_ms": "SDNN, ms",
    "rmssd_ms": "RMSSD, ms",
}


def values_of(fit: Mapping[str, Any]) -> list[float | None]:
    """A valid segment's part in each of MEASURES. Towards a share it counts 1 or 0."""
    values = {**fit, **{name: float(test(fit)) for name, test in _SHARES.items()}}
    if not fit["ar_valid"]:
        values |= dict.fromkeys(f"ar_{power}" for power in _POWERS)
    return [values[name] for name in MEASURES]


def column(measure: str, period: str) -> str:
    return measure if period == "all" else f"{measure}_{period}"
