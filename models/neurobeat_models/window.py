"""Every model and measure of one window, with the shared steps done once."""

import math
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from neurobeat_models.arfima import Arfima, fit_arfima
from neurobeat_models.arfima_garch import Fit, fit_from, garch_if_needed, lowest_rung
from neurobeat_models.classic_hrv import ArFit, classic_with, comparator, measured_among
from neurobeat_models.egarch import egarch_beside
from neurobeat_models.engine import Engine
from neurobeat_models.engine_numba import run_on
from neurobeat_models.errors import ConvergenceError
from neurobeat_models.garch.model import Volatility
from neurobeat_models.measures import Measures
from neurobeat_models.series import Series, standardised
from neurobeat_models.settings import DEFAULTS, FitSettings
from neurobeat_models.spectrum import BandPowers

_AS_IN_FIT = [each.name for each in fields(Measures) if each.name in {*Fit.__annotations__, *vars(Fit)}]


def measure(
    rr_ms: ArrayLike, settings: FitSettings = DEFAULTS, *, repaired: ArrayLike | None = None, engine: str = "numba"
) -> Measures:
    """Measure one window. `repaired` marks intervals that were filled in, which SDNN, SDSD and RMSSD leave out."""
    series = standardised(rr_ms, settings.fewest_beats)
    measured = measured_among(series, repaired)

    def job(engine: Engine) -> Measures:
        return Measures(**_models(series, settings, engine), **_classic(series, measured, settings, engine))

    return run_on(engine, job)


def warm_up() -> None:
    """Compile or load every kernel, so that no later window waits."""
    bursts = np.repeat([5, 20, 5, 20], 128)
    measure(800 + bursts * np.random.default_rng(0).standard_normal(len(bursts)))


def _models(series: Series, settings: FitSettings, engine: Engine) -> dict[str, Any]:
    mean = fit_arfima(series, settings, engine)
    garch = garch_if_needed(mean, engine)
    result, rung = fit_from(mean, garch, settings, engine), lowest_rung(mean, garch, settings, engine)
    return {
        **{name: getattr(result, name) for name in _AS_IN_FIT},
        "volatility_ms": float(result.volatility_ms.mean()),
        "model_class": rung.model_class,
        "ladder_u": rung.u,
        "ladder_v": rung.v,
        **_egarch(mean, garch, settings, engine),
    }


def _egarch(mean: Arfima, garch: Volatility, settings: FitSettings, engine: Engine) -> dict[str, Any]:
    numbers = "egarch_u", "egarch_v", "xi", "xi_se", "shock_impact"
    try:
        egarch = egarch_beside(mean, garch, settings, engine)
    except ConvergenceError:  # Gross outliers can leave EGARCH without a peak, which must not cost the window its d.
        return {**dict.fromkeys(numbers, math.nan), "leverage": False, "egarch_preferred": False}
    values = {name: getattr(egarch, name.removeprefix("egarch_")) for name in numbers}
    return {**values, "leverage": egarch.leverage, "egarch_preferred": egarch.preferred}


def _classic(series: Series, measured: NDArray[np.bool_], settings: FitSettings, engine: Engine) -> dict[str, Any]:
    classic, ar = classic_with(series, measured, settings, engine), comparator(series, settings, engine)
    return {
        **{name: getattr(classic, name) for name in ("mean_rr_ms", "sdnn_ms", "sdsd_ms", "rmssd_ms")},
        **_powers("welch", classic.welch),
        **_autoregression("ar", ar),
        "ar_valid": ar.valid,
        **_autoregression("short_ar", classic.short_ar),
    }


def _autoregression(prefix: str, model: ArFit | None) -> dict[str, float]:
    return {f"{prefix}_p": model.p if model else 0, **_powers(prefix, model.powers if model else BandPowers())}


def _powers(prefix: str, powers: BandPowers) -> dict[str, float]:
    return {f"{prefix}_{name}": value for name, value in vars(powers).items()}
