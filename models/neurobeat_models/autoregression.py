"""Nested least-squares regressions from one Cholesky factor.

Where the target comes last in a matrix of inner products, the last row of the factor holds what each further
regressor explains. So one factor gives the fit of every leading set of regressors.

Autoregressions by least squares, with every order on the same sample.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from neurobeat_models.errors import PREDICTABLE, ModelError
from neurobeat_models.jit import vectorised
from neurobeat_models.linalg import dot, factorise, lagged_products, prediction_errors, solve_transposed
from neurobeat_models.series import Floats


@vectorised
def nested_aic(products: Floats, observations: int) -> Floats:
    """AIC, less a constant, with 0, 1, 2, ... regressors. Leaves the factor in `products`."""
    if not factorise(products):
        raise ModelError(PREDICTABLE)
    aic = np.empty(len(products))
    unexplained = 0.0
    for count in range(len(products) - 1, -1, -1):
        unexplained += products[-1, count] * products[-1, count]
        aic[count] = observations * math.log(unexplained) + 2 * count
    return aic


class Autoregression(NamedTuple):
    series: Floats
    phi: Floats
    residuals: Floats
    """One for each value after those held back."""

    @property
    def variance(self) -> float:
        return dot(self.residuals, self.residuals) / len(self.residuals)


def autoregressions(series: Floats, orders: tuple[int, int], *, backward_too: bool = False) -> Iterator[Autoregression]:
    """The fit of each order, best AIC first. `backward_too` minimises the errors of backward prediction as well."""
    lowest, highest = int(orders[0]), int(orders[1])
    factor = _products(series, highest, backward_too)
    for order in lowest + nested_aic(factor, len(series) - highest)[lowest:].argsort(kind="stable"):
        yield Autoregression(series, *_solution(series, factor, order))


@vectorised
def _products(series: Floats, lags: int, backward_too: bool) -> Floats:
    """Inner products of lags 1 to `lags`, and last the series itself."""
    by_lag, products = lagged_products(series, lags), np.empty((lags + 1, lags + 1))
    for i in range(lags + 1):
        for j in range(lags + 1):
            products[i - 1, j - 1] = by_lag[i, j] + backward_too * by_lag[lags - i, lags - j]
    return products


@vectorised
def _solution(series: Floats, factor: Floats, order: int) -> tuple[Floats, Floats]:
    phi, residuals = np.empty(order), np.empty(len(series) - len(factor) + 1)
    for k in range(order):
        phi[k] = factor[-1, k]
    solve_transposed(factor, phi)
    prediction_errors(series, phi, residuals)
    return phi, residuals
