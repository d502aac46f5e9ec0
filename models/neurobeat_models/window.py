"""`measure`, which fits every model to one window of RR intervals and returns one row of `Measures`.

The steps that the models share are done only once.
"""

import math
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_models.arfima import ArfimaFit, fit_arfima
from neurobeat_models.arfima_garch import Fit, build_fit, fit_garch_or_constant, select_model_class
from neurobeat_models.classic_hrv import ClassicMeasures, compute_classic_measures, measured_mask
from neurobeat_models.detrended_ar import ArFit, fit_ar_comparator
from neurobeat_models.egarch import fit_egarch_variance
from neurobeat_models.engine import Engine
from neurobeat_models.engine_numba import run_with_engine
from neurobeat_models.errors import ConvergenceError
from neurobeat_models.garch.model import VolatilityFit
from neurobeat_models.measures import Measures
from neurobeat_models.series import StandardisedSeries, standardise
from neurobeat_models.settings import DEFAULTS, FitSettings
from neurobeat_models.spectrum import BandPowers

# The fields of `Measures` for which `Fit` has a field or a property of the same name.
_FIELDS_FROM_FIT = [field.name for field in fields(Measures) if field.name in {*Fit.__annotations__, *vars(Fit)}]


def measure(
    rr_ms: ArrayLike, settings: FitSettings = DEFAULTS, *, repaired: ArrayLike | None = None, engine: str = "numba"
) -> Measures:
    """Compute all the measures of one window of RR intervals, or raise a `ModelError` that says why not.

    `repaired` marks the intervals that were corrected. SDNN, SDSD and RMSSD leave them out.
    """
    series = standardise(rr_ms, settings.fewest_beats)
    measured = measured_mask(series, repaired)

    def compute(engine: Engine) -> Measures:
        model_fields = _arfima_garch_fields(series, settings, engine)
        classic = compute_classic_measures(series, measured, settings, engine)
        comparator = fit_ar_comparator(series, settings, engine)
        return Measures(**model_fields, **_classic_fields(classic, comparator))

    return run_with_engine(engine, compute)


def warm_up() -> None:
    """Compile every kernel or load it from the cache, so that no later window has to wait."""
    # The variance changes, so that the GARCH and EGARCH kernels run too.
    sd_ms = np.repeat([5, 20, 5, 20], 128)
    measure(800 + sd_ms * np.random.default_rng(0).standard_normal(len(sd_ms)))


def _arfima_garch_fields(series: StandardisedSeries, settings: FitSettings, engine: Engine) -> dict[str, Any]:
    """Fit ARFIMA with each variance model, and return the fields of `Measures` that come from those fits."""
    arfima = fit_arfima(series, settings, engine)
    garch = fit_garch_or_constant(arfima, engine)
    result = build_fit(arfima, garch, settings, engine)
    selected = select_model_class(arfima, garch, settings, engine)
    return {
        **{name: getattr(result, name) for name in _FIELDS_FROM_FIT},
        "volatility_ms": float(result.volatility_ms.mean()),
        "model_class": selected.name,
        "ladder_u": selected.u,
        "ladder_v": selected.v,
        **_egarch_fields(arfima, garch, settings, engine),
    }


def _egarch_fields(arfima: ArfimaFit, garch: VolatilityFit, settings: FitSettings, engine: Engine) -> dict[str, float]:
    """Fit EGARCH, and return its fields of `Measures`. Its numbers are NaN if the fit does not converge."""
    try:
        egarch = fit_egarch_variance(arfima, garch, settings, engine)
    except ConvergenceError:
        # Gross outliers can leave the likelihood without a maximum. The window must still get its other measures.
        missing = dict.fromkeys(("egarch_u", "egarch_v", "xi", "xi_se", "shock_impact"), math.nan)
        return {**missing, "leverage": False, "egarch_preferred": False}
    return {
        "egarch_u": egarch.u,
        "egarch_v": egarch.v,
        "xi": egarch.xi,
        "xi_se": egarch.xi_se,
        "shock_impact": egarch.shock_impact,
        "leverage": egarch.leverage,
        "egarch_preferred": egarch.preferred,
    }


def _classic_fields(classic: ClassicMeasures, comparator: ArFit) -> dict[str, Any]:
    return {
        "mean_rr_ms": classic.mean_rr_ms,
        "sdnn_ms": classic.sdnn_ms,
        "sdsd_ms": classic.sdsd_ms,
        "rmssd_ms": classic.rmssd_ms,
        **_power_fields("welch", classic.welch),
        **_ar_fields("ar", comparator),
        "ar_valid": comparator.valid,
        **_ar_fields("short_ar", classic.short_ar),
    }


def _ar_fields(prefix: str, model: ArFit | None) -> dict[str, float]:
    if model is None:
        return {f"{prefix}_p": 0, **_power_fields(prefix, BandPowers())}
    return {f"{prefix}_p": model.p, **_power_fields(prefix, model.powers)}


def _power_fields(prefix: str, powers: BandPowers) -> dict[str, float]:
    return {f"{prefix}_{name}": value for name, value in vars(powers).items()}
