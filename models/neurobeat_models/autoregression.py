"""Autoregressive (AR) models by least squares, with the order selected by AIC.

    y[t] = phi[0] y[t-1] + ... + phi[p-1] y[t-p] + e[t]

AIC can compare orders only on the same sample, so every order holds back as many values as the maximum order needs.
The normal equations of that sample are not Toeplitz, so the Levinson-Durbin recursion does not apply. Instead, one
Cholesky factorisation gives the fit of every order.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from neurobeat_models.errors import EXACT_PATTERN_MESSAGE, ModelError
from neurobeat_models.jit import compiled_simd
from neurobeat_models.linalg import ar_residuals, back_substitute, cholesky, dot, lagged_gram_matrix
from neurobeat_models.series import Floats


class Autoregression(NamedTuple):
    """A least-squares AR fit, with the series that it was fitted to."""

    series: Floats
    phi: Floats
    residuals: Floats  # One for each value after those that are held back.

    @property
    def variance(self) -> float:
        """The mean squared residual, which estimates the innovation variance."""
        return dot(self.residuals, self.residuals) / len(self.residuals)


def fit_autoregressions(
    series: Floats, orders: tuple[int, int], *, forward_backward: bool = False
) -> Iterator[Autoregression]:
    """Yield the fit of each order from orders[0] to orders[1], lowest AIC first.

    With `forward_backward`, the fit minimises the squared errors of forward and backward prediction together.
    """
    min_order = int(orders[0])
    max_order = int(orders[1])
    gram = _ar_gram_matrix(series, max_order, forward_backward)
    aic = nested_aic(gram, len(series) - max_order)
    factor = gram  # `nested_aic` has factorised it in place.
    for order in min_order + aic[min_order:].argsort(kind="stable"):
        phi, residuals = _solve_order(series, factor, order)
        yield Autoregression(series, phi, residuals)


@compiled_simd
def nested_aic(gram: Floats, observations: int) -> Floats:
    """Return the AIC, up to a constant, of the regressions on the first 0, 1, 2, ... regressors.

    `gram` holds the inner products of the regressors and, last, the response. It is overwritten with its Cholesky
    factor. The squares in the factor's last row are the sums of squares that each further regressor explains.
    """
    if not cholesky(gram):
        raise ModelError(EXACT_PATTERN_MESSAGE)
    aic = np.empty(len(gram))
    residual_sum_of_squares = 0.0
    for regressors in range(len(gram) - 1, -1, -1):
        residual_sum_of_squares += gram[-1, regressors] * gram[-1, regressors]
        aic[regressors] = observations * math.log(residual_sum_of_squares) + 2 * regressors
    return aic


@compiled_simd
def _ar_gram_matrix(series: Floats, lags: int, forward_backward: bool) -> Floats:
    """Return the inner products of the series at lags 1 to `lags` and, last, at lag 0."""
    by_lag = lagged_gram_matrix(series, lags)
    gram = np.empty((lags + 1, lags + 1))
    for i in range(lags + 1):
        for j in range(lags + 1):
            # Lag 0 gets the index -1. The second term is that of the time-reversed series, or 0 without it.
            gram[i - 1, j - 1] = by_lag[i, j] + forward_backward * by_lag[lags - i, lags - j]
    return gram


@compiled_simd
def _solve_order(series: Floats, factor: Floats, order: int) -> tuple[Floats, Floats]:
    """Return the coefficients and residuals of one order, given the Cholesky factor of `_ar_gram_matrix`."""
    phi = np.empty(order)
    residuals = np.empty(len(series) - len(factor) + 1)
    for k in range(order):
        phi[k] = factor[-1, k]
    back_substitute(factor, phi)
    ar_residuals(series, phi, residuals)
    return phi, residuals
