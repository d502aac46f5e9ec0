"""The Gaussian likelihood of an autoregression with changing variance, and its derivatives.

A point is the AR coefficients followed by the variance's parameters: three for GARCH, four for EGARCH.
"""

from typing import NamedTuple

import numpy as np

from neurobeat_models.compiling import vectorised
from neurobeat_models.numerics.products import correlate, dot, prediction_errors, row_products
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
def sensitivities(problem: Problem, size: int) -> Floats:
    """Derivatives of each beat's log variance, in a row for each coordinate of the point."""
    series, order, _, table = problem
    beats, carry, push = table.shape[1], table[CARRY], table[PUSH]
    rows = np.empty((size, beats))
    for k in range(order):
        row, lagged = rows[k], series[len(series) - beats - k - 1 :]
        row[0] = 0.0
        for t in range(beats - 1):
            row[t + 1] = -push[t] * lagged[t]
    for k in range(order, size):
        for t in range(beats):
            rows[k, t] = table[DIRECT + k - order, t]
    for t in range(beats - 1):
        for k in range(size):
            rows[k, t + 1] += carry[t] * rows[k, t]
    return rows


@vectorised
def information(problem: Problem, by_point: Floats) -> Floats:
    """The expected Hessian of the misfit, given the `sensitivities`."""
    series, order, _, table = problem
    beats, precision = table.shape[1], table[PRECISION]
    matrix, weighted, products = row_products(by_point), table[SPARE], np.empty(order)
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] /= 2
    for i in range(order):
        lagged = series[len(series) - beats - i - 1 :]
        for t in range(beats):
            weighted[t] = precision[t] * lagged[t]
        correlate(weighted, series[:-1], products[: i + 1])
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = matrix[i, j] + products[j]
    return matrix
