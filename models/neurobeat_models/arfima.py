"""ARFIMA(p, d, 0) with constant variance, which is the model of the mean in every fit.

    phi(B) (1 - B)^d x[t] = e[t]

B is the backward shift operator, d is the long memory, and the AR polynomial phi of order p is the short memory.
"""

import math
from typing import NamedTuple

from neurobeat_models.autoregression import Autoregression
from neurobeat_models.engine import Engine
from neurobeat_models.long_memory import LongMemory, estimate_long_memory, fractional_difference
from neurobeat_models.series import StandardisedSeries
from neurobeat_models.settings import FitSettings


class ArfimaFit(NamedTuple):
    """A fitted ARFIMA(p, d, 0) model, with the Ljung-Box tests of its residuals."""

    long_memory: LongMemory
    autoregression: Autoregression  # In units of `innovation_ms`, so that its residuals have variance 1.
    innovation_ms: float  # The standard deviation of the residuals.
    rate_hz: float  # The mean heart rate.
    residual_p: float
    squared_residual_p: float
    valid: bool  # Whether the residuals are uncorrelated.
    heteroscedastic: bool  # Whether the squared residuals are correlated.


def fit_arfima(series: StandardisedSeries, settings: FitSettings, engine: Engine) -> ArfimaFit:
    """Fit ARFIMA(p, d, 0), and apply the Ljung-Box test to its residuals and to their squares."""
    long_memory, unscaled = estimate_arfima(series, settings, engine)
    innovation_sd = math.sqrt(unscaled.variance)
    ar = Autoregression(unscaled.series / innovation_sd, unscaled.phi, unscaled.residuals / innovation_sd)
    residual_p = engine.ljung_box(ar.residuals, settings.ljung_box_lags, len(ar.phi))
    squared_residual_p = engine.ljung_box(ar.residuals**2, settings.ljung_box_lags, 0)
    return ArfimaFit(
        long_memory=long_memory,
        autoregression=ar,
        innovation_ms=innovation_sd * series.unit_ms,
        rate_hz=series.rate_hz,
        residual_p=residual_p,
        squared_residual_p=squared_residual_p,
        valid=residual_p > settings.significance,
        heteroscedastic=squared_residual_p < settings.significance,
    )


def estimate_arfima(
    series: StandardisedSeries, settings: FitSettings, engine: Engine
) -> tuple[LongMemory, Autoregression]:
    """Estimate d, apply the fractional difference, and fit the AR model with the lowest AIC to the result."""
    long_memory = estimate_long_memory(series.values, settings, engine)
    filtered = fractional_difference(series.values, long_memory.d)
    return long_memory, engine.select_autoregression(filtered, settings.orders)
