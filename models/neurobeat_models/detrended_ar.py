"""Smoothness-priors detrending, and AR models of the detrended RR intervals.

    y[t] = phi[0] y[t-1] + ... + phi[p-1] y[t-p] + e[t],   y = x - trend

There are two such models: the AR comparator of Almeida et al. (2017), and the short forward-backward AR model of
Luís et al. (2015).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_models.arfima_garch import format_ljung_box, format_powers
from neurobeat_models.autoregression import Autoregression, fit_autoregressions
from neurobeat_models.engine import Engine
from neurobeat_models.engine_numba import run_with_engine
from neurobeat_models.jit import compiled_simd
from neurobeat_models.series import Floats, StandardisedSeries, standardise
from neurobeat_models.settings import DEFAULTS, FitSettings
from neurobeat_models.spectrum import BandPowers, Spectrum


@dataclass(frozen=True, eq=False, repr=False)
class ArFit:
    """An AR model of the detrended intervals, with its spectrum."""

    phi: Floats  # The AR coefficients, from lag 1 on.
    valid: bool  # Whether the residuals are uncorrelated.
    residual_p: float  # The Ljung-Box p-value of the residuals.
    spectrum: Spectrum
    powers: BandPowers  # The power of the poles in each band.

    @property
    def p(self) -> int:
        """The AR order."""
        return len(self.phi)

    def __repr__(self) -> str:
        lines = (
            f"AR({self.p}) of the detrended intervals",
            format_ljung_box(self.valid, self.residual_p),
            format_powers("poles", self.powers),
        )
        return "\n  ".join(lines)


def fit_ar(rr_ms: ArrayLike, settings: FitSettings = DEFAULTS, *, engine: str = "numba") -> ArFit:
    """Fit the AR comparator of Almeida et al. (2017): detrend the intervals, then select an AR model by AIC."""
    series = standardise(rr_ms, settings.fewest_beats)
    return run_with_engine(engine, lambda engine: fit_ar_comparator(series, settings, engine))


def fit_ar_comparator(series: StandardisedSeries, settings: FitSettings, engine: Engine) -> ArFit:
    """Fit the AR comparator to a standardised series, with the given engine."""
    detrended = detrend(series, settings.smoothness)
    ar = engine.select_autoregression(detrended.values, settings.orders)
    residual_p = engine.ljung_box(ar.residuals, settings.ljung_box_lags, len(ar.phi))
    return _build_ar_fit(ar, residual_p, series, settings, engine)


def fit_short_ar(detrended: StandardisedSeries, settings: FitSettings, engine: Engine) -> ArFit | None:
    """Fit the short AR model of Luís et al. (2015) to a detrended series, by forward-backward least squares.

    Of the orders whose residuals pass the Ljung-Box test, the one with the lowest AIC is selected. The result is None
    if no order passes.
    """
    for ar in fit_autoregressions(detrended.values, settings.short_orders, forward_backward=True):
        residual_p = engine.ljung_box(ar.residuals, settings.ljung_box_lags, len(ar.phi))
        if residual_p > settings.significance:
            return _build_ar_fit(ar, residual_p, detrended, settings, engine)
    return None


def detrend(series: StandardisedSeries, smoothness: float) -> StandardisedSeries:
    """Remove the smoothness-priors trend (Tarvainen, Ranta-aho and Karjalainen, 2002).

    With the second-difference matrix D and lambda = `smoothness`, the trend minimises

        |x - trend|^2 + lambda^2 |D trend|^2
    """
    values = _subtract_trend(series.values, float(smoothness) ** 2)
    return StandardisedSeries(values, series.mean_ms, series.unit_ms)


def _build_ar_fit(
    ar: Autoregression, residual_p: float, series: StandardisedSeries, settings: FitSettings, engine: Engine
) -> ArFit:
    innovation_ms2 = ar.variance * series.unit_ms2
    spectrum = Spectrum.from_poles(engine.find_poles(ar.phi), innovation_ms2, d=0.0, rate_hz=series.rate_hz)
    valid = residual_p > settings.significance
    return ArFit(ar.phi, valid, residual_p, spectrum, spectrum.pole_powers(settings.bands))


@compiled_simd
def _subtract_trend(series: Floats, penalty: float) -> Floats:
    """Solve (I + penalty D'D) trend = series, and return the series minus the trend.

    The matrix is pentadiagonal. This LDL' factorisation is several times as fast as LAPACK's banded solver.
    """
    n = len(series)
    # The first and second subdiagonals of L. Column t is stored at index t + 2, after two zeros.
    sub1 = np.zeros(n + 2)
    sub2 = np.zeros(n + 2)
    trend = np.zeros(n + 2)
    # The pivots and the results of forward substitution, one and two beats before t.
    pivot1 = pivot2 = forward1 = forward2 = 0.0
    for t in range(n):
        # Each is 1 if a second difference (1, -2, 1) has beat t in that position, and otherwise 0.
        first = t < n - 2
        middle = 0 < t < n - 1
        last = t > 1
        pivot = 1 + penalty * (first + 4 * middle + last) - sub1[t + 1] ** 2 * pivot1 - sub2[t] ** 2 * pivot2
        sub1[t + 2] = (-2 * penalty * (first + middle) - sub1[t + 1] * sub2[t + 1] * pivot1) / pivot
        sub2[t + 2] = penalty * first / pivot
        forward1, forward2 = series[t] - sub1[t + 1] * forward1 - sub2[t] * forward2, forward1
        trend[t] = forward1 / pivot
        pivot1, pivot2 = pivot, pivot1
    detrended = np.empty(n)
    for t in range(n - 1, -1, -1):  # Back substitution.
        trend[t] -= sub1[t + 2] * trend[t + 1] + sub2[t + 2] * trend[t + 2]
        detrended[t] = series[t] - trend[t]
    return detrended
