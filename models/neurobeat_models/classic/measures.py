"""The 2015 paper's measures, which need only a few minutes of beats."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from neurobeat_models.classic.autoregressive import ArFit, forward_backward_ar
from neurobeat_models.classic.detrending import without_trend
from neurobeat_models.engines import Engine
from neurobeat_models.engines.choice import run_on
from neurobeat_models.series import Floats, Series, standardised
from neurobeat_models.settings import DEFAULTS, FitSettings
from neurobeat_models.spectra.bands import BandPowers
from neurobeat_models.spectra.welch import WelchSpectrum, welch
from neurobeat_models.summaries import describe_powers


@dataclass(frozen=True, eq=False, repr=False)
class ClassicMeasures:
    """Time-domain measures of the intervals, and two spectra of the detrended intervals."""

    mean_rr_ms: float
    sdnn_ms: float
    sdsd_ms: float
    rmssd_ms: float
    welch: BandPowers
    welch_spectrum: WelchSpectrum
    short_ar: ArFit | None
    """None where no order leaves uncorrelated residuals."""

    def __repr__(self) -> str:
        spread = f"SDNN {self.sdnn_ms:.4g} ms, SDSD {self.sdsd_ms:.4g} ms, RMSSD {self.rmssd_ms:.4g} ms"
        short = (
            describe_powers(f"AR({self.short_ar.p})", self.short_ar.powers) if self.short_ar else "no valid AR model"
        )
        return "\n  ".join((f"Mean RR {self.mean_rr_ms:.4g} ms, {spread}", describe_powers("Welch", self.welch), short))


def classic_measures(
    rr_ms: ArrayLike, settings: FitSettings = DEFAULTS, *, repaired: ArrayLike | None = None
) -> ClassicMeasures:
    """Measure 120 beats or more. Intervals marked as `repaired` count in the spectra alone."""
    series = standardised(rr_ms, max(120, 3 * (settings.short_orders[1] + settings.ljung_box_lags)))
    measured = measured_among(series, repaired)
    return run_on("numba", lambda engine: classic_with(series, measured, settings, engine))


def measured_among(series: Series, repaired: ArrayLike | None) -> NDArray[np.bool_]:
    marks = np.zeros(len(series.values), bool) if repaired is None else np.asarray(repaired, dtype=bool)
    if marks.shape != series.values.shape:
        raise ValueError(f"`repaired` needs one mark for each of {len(series.values)} intervals, not {marks.shape}.")
    return ~marks


def classic_with(series: Series, measured: NDArray[np.bool_], settings: FitSettings, engine: Engine) -> ClassicMeasures:
    steps = np.diff(series.values)[measured[1:] & measured[:-1]]
    steady = without_trend(series, settings.classic_smoothness)
    spectrum, powers = welch(steady, settings.bands)
    return ClassicMeasures(
        mean_rr_ms=series.mean_ms,
        sdnn_ms=_deviation(series.values[measured]) * series.unit_ms,
        sdsd_ms=_deviation(steps) * series.unit_ms,
        rmssd_ms=math.sqrt(np.square(steps).mean()) * series.unit_ms if len(steps) else math.nan,
        welch=powers,
        welch_spectrum=spectrum,
        short_ar=forward_backward_ar(steady, settings, engine),
    )


def _deviation(values: Floats) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else math.nan
