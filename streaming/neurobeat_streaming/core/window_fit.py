"""Fitting one window, and the lists of measures that follow from the metadata of `Measures`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields

import neurobeat_models
from neurobeat_models import Measures, ModelError
from neurobeat_models.display import Display
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import RrWindow

Measure = float | int | bool | str | None

MEASURES = tuple(field.name for field in fields(Measures))
MEASURE_DESCRIPTIONS: dict[str, str] = {field.name: field.metadata["description"] for field in fields(Measures)}
MEASURE_DISPLAYS: dict[str, Display] = {
    field.name: field.metadata["display"] for field in fields(Measures) if field.metadata["display"]
}
# For each measure that is drawn with an error band, the measure that holds its standard error.
STANDARD_ERRORS: dict[str, str] = {
    field.name: field.metadata["standard_error"] for field in fields(Measures) if field.metadata["standard_error"]
}
ICM_EXPORT_MEASURES = tuple(field.name for field in fields(Measures) if field.metadata["icm_export"])
TILE_MEASURES = tuple(name for name, display in MEASURE_DISPLAYS.items() if display.tile)
SUMMARISED_MEASURES = tuple(name for name, display in MEASURE_DISPLAYS.items() if display.summarised)
_MEASURES_WITH_CHART = {name for name, display in MEASURE_DISPLAYS.items() if display.chart}
# All that the charts need: the measures that they draw, and their standard errors.
CHARTED_MEASURES = tuple(name for name in MEASURES if name in _MEASURES_WITH_CHART or name in STANDARD_ERRORS.values())


@saved(name="WindowFit")
@dataclass(frozen=True)
class WindowFit:
    """The result for one window: its measures, or the reason why it has none."""

    start_us: int
    end_us: int
    beats: int
    # How many of its intervals were corrected.
    repaired: int
    reason: str | None
    # A missing number is None, never NaN. With a `reason`, there is only `valid`, which is false.
    measures: Mapping[str, Measure]


def fit_window(window: RrWindow, engine: str) -> WindowFit:
    """Compute all measures of a window, unless it is withheld or cannot be modelled."""
    if window.withheld:
        return unfitted(window, window.withheld)
    try:
        measures = neurobeat_models.measure(window.rr_ms, repaired=window.repaired, engine=engine)
    except ModelError:
        return unfitted(window, "cannot_be_modelled")
    return _result(window, None, {name: _finite_or_none(getattr(measures, name)) for name in MEASURES})


def unfitted(window: RrWindow, reason: str) -> WindowFit:
    """The result for a window that has no measures."""
    return _result(window, reason, {"valid": False})


def _result(window: RrWindow, reason: str | None, measures: dict[str, Measure]) -> WindowFit:
    return WindowFit(window.start_us, window.end_us, len(window.rr_ms), int(window.repaired.sum()), reason, measures)


def _finite_or_none(value: Measure) -> Measure:
    return None if isinstance(value, float) and not math.isfinite(value) else value
