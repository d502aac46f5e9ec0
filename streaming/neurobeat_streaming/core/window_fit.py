"""One window in, one row out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields

import neurobeat_models
from neurobeat_models import Measures, ModelError
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import Window

Measure = float | int | bool | str | None

MEASURES = tuple(field.name for field in fields(Measures))
CHARTED = ("d", "d_se", "u", "v", "u_plus_v", "lfn", "hfn")


@saved(name="WindowFit")
@dataclass(frozen=True)
class WindowFit:
    """With a `reason` there are no measures. A missing number is None, never NaN."""

    start_us: int
    end_us: int
    beats: int
    repaired: int
    reason: str | None
    measures: Mapping[str, Measure]


def fit_window(window: Window, engine: str) -> WindowFit:
    if window.withheld:
        return unfitted(window, window.withheld)
    try:
        measures = neurobeat_models.measure(window.rr_ms, repaired=window.repaired, engine=engine)
    except ModelError:
        return unfitted(window, "cannot_be_modelled")
    return _row(window, None, {name: _finite(getattr(measures, name)) for name in MEASURES})


def unfitted(window: Window, reason: str) -> WindowFit:
    return _row(window, reason, {"valid": False})


def _row(window: Window, reason: str | None, measures: dict[str, Measure]) -> WindowFit:
    return WindowFit(window.start_us, window.end_us, len(window.rr_ms), int(window.repaired.sum()), reason, measures)


def _finite(value: Measure) -> Measure:
    return None if isinstance(value, float) and not math.isfinite(value) else value
