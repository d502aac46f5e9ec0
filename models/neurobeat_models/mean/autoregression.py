"""Autoregressions by least squares, with every order on the same sample."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from neurobeat_models.compiling import vectorised
from neurobeat_models.numerics.cholesky import solve_transposed
from neurobeat_models.numerics.products import dot, lagged_products, prediction_errors
from neurobeat_models.numerics.regression import nested_aic
from neurobeat_models.series import Floats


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
