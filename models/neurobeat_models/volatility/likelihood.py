"""The Gaussian likelihood of an autoregression with changing variance, and its derivatives.

A point is the AR coefficients followed by the variance's parameters: three for GARCH, four for EGARCH.
"""

from typing import NamedTuple

import numpy as np

from neurobeat_models.compiling import vectorised
from neurobeat_models.numerics.products import correlate, dot, lagged_products, prediction_errors
from neurobeat_models.series import Floats
from neurobeat_models.volatility.recursions import (
    CARRY,
    DIRECT,
    PRECISION,
    PUSH,
    RESIDUAL,
    SPARE,
    egarch_recursion,
    garch_recursion,
)


class Problem(NamedTuple):
    series: Floats
    order: int
    first_variance: float
    table: Floats
    """Describes the point at which `misfit` was last called; the other functions read it."""


@vectorised
def misfit(problem: Problem, point: Floats) -> float:
    """Minus the log-likelihood, without its constant."""
    series, order, first_variance, table = problem
    residual, precision = table[RESIDUAL], table[PRECISION]
    prediction_errors(series, point[:order], residual)
    if len(point) - order == 3:
        total = garch_recursion(point[order:], first_variance, table)
    else:
        total = egarch_recursion(point[order:], first_variance, table)
    for t in range(len(residual)):
        total += residual[t] * residual[t] * precision[t]
    return total / 2


@vectorised
def gradient(problem: Problem, out: Floats) -> None:
    """Set `out` to the misfit's gradient, by one pass backward through the beats."""
    series, order, _, table = problem
    residual, precision, carry, push = table[RESIDUAL], table[PRECISION], table[CARRY], table[PUSH]
    effect = table[SPARE]  # First of each log variance on the misfit, then of each residual.
    for t in range(len(effect)):
        effect[t] = 0.5 - 0.5 * residual[t] * residual[t] * precision[t]
    later = effect[-1]
    for t in range(len(effect) - 2, -1, -1):
        later = effect[t] = effect[t] + carry[t] * later
    for k in range(order, len(out)):
        out[k] = dot(effect, table[DIRECT + k - order])
    for t in range(len(effect) - 1):
        effect[t] = -residual[t] * precision[t] - push[t] * effect[t + 1]
    effect[-1] = -residual[-1] * precision[-1]
    correlate(effect, series[:-1], out[:order])


@vectorised
def rough_curvature(problem: Problem, size: int) -> Floats:
    """A guess at the misfit's Hessian. It costs one pass, and BFGS needs no more steps than from the expected one."""
    series, order, _, table = problem
    curvature, among_lags = np.zeros((size, size)), lagged_products(series[:-1], order - 1)
    precision, carry, previous = table[PRECISION], table[CARRY], series[len(series) - table.shape[1] - 1 :]
    weighted = 0.0
    for t in range(len(precision)):
        weighted += precision[t] * previous[t] * previous[t]
    for i in range(order):
        for j in range(order):
            curvature[i, j] = among_lags[i, j] * (1.25 * weighted / among_lags[0, 0])
    rows = np.empty((size - order, len(carry)))
    for k in range(len(rows)):
        rows[k, 0] = latest = table[DIRECT + k, 0]
        for t in range(len(carry) - 1):
            rows[k, t + 1] = latest = table[DIRECT + k, t + 1] + carry[t] * latest
        for j in range(k + 1):
            curvature[order + k, order + j] = curvature[order + j, order + k] = dot(rows[k], rows[j]) / 2
    return curvature
