"""ARFIMA(p, d, 0) with constant variance: the first steps of every fit."""

import math
from typing import NamedTuple

from neurobeat_models.autoregression import Autoregression
from neurobeat_models.engine import Engine
from neurobeat_models.long_memory import Memory, estimate_memory, fractional_difference
from neurobeat_models.series import Series
from neurobeat_models.settings import FitSettings


class Arfima(NamedTuple):
    memory: Memory
    autoregression: Autoregression
    """In units of `innovation_ms`, so that its residuals have variance 1."""
    innovation_ms: float
    rate_hz: float
    residual_p: float
    squared_residual_p: float
    valid: bool
    heteroscedastic: bool


def fit_mean(series: Series, settings: FitSettings, engine: Engine) -> tuple[Memory, Autoregression]:
    """Estimate d, filter it out, and choose the autoregression of what is left."""
    memory = estimate_memory(series.values, settings, engine)
    return memory, engine.select_autoregression(fractional_difference(series.values, memory.d), settings.orders)


def fit_arfima(series: Series, settings: FitSettings, engine: Engine) -> Arfima:
    """Fit the mean, and test its residuals and their squares."""
    memory, mean = fit_mean(series, settings, engine)
    deviation = math.sqrt(mean.variance)
    mean = Autoregression(mean.series / deviation, mean.phi, mean.residuals / deviation)
    residual_p = engine.ljung_box(mean.residuals, settings.ljung_box_lags, len(mean.phi))
    squared_residual_p = engine.ljung_box(mean.residuals**2, settings.ljung_box_lags, 0)
    return Arfima(
        memory,
        mean,
        deviation * series.unit_ms,
        series.rate_hz,
        residual_p,
        squared_residual_p,
        valid=residual_p > settings.significance,
        heteroscedastic=squared_residual_p < settings.significance,
    )
