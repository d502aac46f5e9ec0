"""Each model's variance recursion, with the derivatives of one step.

A recursion reads the residuals from a table with a column for each beat, and fills in the other rows. Gradients and
standard errors follow from those rows alone, in the same way for every model.

The Gaussian likelihood of an autoregression with changing variance, and its derivatives.

A point is the AR coefficients followed by the variance's parameters: three for GARCH, four for EGARCH.

The covariance of the estimates, robust to shocks that are not Gaussian (Bollerslev and Wooldridge's sandwich).
"""

import math
from typing import NamedTuple

import numpy as np

from neurobeat_models.jit import vectorised
from neurobeat_models.linalg import (
    add_row_products,
    correlate,
    dot,
    factorise,
    lagged_products,
    prediction_errors,
    solve,
)
from neurobeat_models.series import Floats

RESIDUAL = 0
PRECISION = 1  # 1 / variance
CARRY = 2  # Derivative of the next log variance by this one
PUSH = 3  # Derivative of the next log variance by this residual
SPARE = 4
DIRECT = 5  # From here on, a row for each parameter: derivative of this log variance, given the previous beat
ROWS = DIRECT + 4

MEAN_ABSOLUTE_SHOCK = math.sqrt(2 / math.pi)
_WILDEST_LOG_VARIANCE = 40.0


@vectorised
def garch_recursion(parameters: Floats, first_variance: float, table: Floats) -> float:
    """Run GARCH(1, 1) and return the sum of log variances.

    The parameters are u0, u + v and u's share of that sum, so that every constraint is a plain bound.
    """
    u0, persistence, share = parameters[0], parameters[1], parameters[2]
    u, v = share * persistence, (1 - share) * persistence
    residual, variance, precision = table[RESIDUAL], table[SPARE], table[PRECISION]
    for t in range(len(residual) - 1):
        variance[t + 1] = u0 + u * residual[t] * residual[t]
    latest = variance[0] = u0 + persistence * first_variance
    for t in range(1, len(residual)):
        latest = variance[t] = variance[t] + v * latest

    by_u0, by_persistence, by_share = table[DIRECT], table[DIRECT + 1], table[DIRECT + 2]
    for t in range(len(residual)):
        precision[t] = by_u0[t] = 1 / variance[t]
    by_persistence[0], by_share[0] = first_variance * precision[0], 0.0
    for t in range(len(residual) - 1):
        excess = residual[t] * residual[t] - variance[t]
        by_persistence[t + 1] = (variance[t] + share * excess) * precision[t + 1]
        by_share[t + 1] = persistence * excess * precision[t + 1]
    carry, push = table[CARRY], table[PUSH]
    for t in range(len(residual) - 1):
        carry[t] = v * variance[t] * precision[t + 1]
        push[t] = 2 * u * residual[t] * precision[t + 1]
    return sum_of_logs(variance)


@vectorised
def egarch_recursion(parameters: Floats, first_variance: float, table: Floats) -> float:
    """Run EGARCH(1, 1) with the parameters u0, u, v and xi, and return the sum of log variances."""
    u0, u, v, xi = parameters[0], parameters[1], parameters[2], parameters[3]
    residual, precision, carry, push = table[RESIDUAL], table[PRECISION], table[CARRY], table[PUSH]
    by_u0, by_u, by_v, by_xi = table[DIRECT], table[DIRECT + 1], table[DIRECT + 2], table[DIRECT + 3]
    log_variance, inverse_sd, floor = table[SPARE], precision, u0 - u * MEAN_ABSOLUTE_SHOCK
    for t in range(len(residual)):
        push[t] = u * abs(residual[t]) + xi * residual[t]
    by_u[0], by_v[0], by_xi[0] = 0.0, math.log(first_variance), 0.0
    latest = u0 + v * by_v[0]
    for t in range(len(residual)):  # Each step waits for the last one's exponential, so all else is done apart.
        if not abs(latest) < _WILDEST_LOG_VARIANCE:
            return math.inf
        log_variance[t], inverse_sd[t] = latest, math.exp(-0.5 * latest)
        latest = floor + v * latest + push[t] * inverse_sd[t]
    for t in range(len(residual) - 1):
        shock = residual[t] * inverse_sd[t]
        by_u[t + 1], by_v[t + 1], by_xi[t + 1] = abs(shock) - MEAN_ABSOLUTE_SHOCK, log_variance[t], shock
    for t in range(len(residual)):
        carry[t] = v - 0.5 * push[t] * inverse_sd[t]
        push[t] = (xi + u * math.copysign(1.0, residual[t])) * inverse_sd[t]
    total = 0.0
    for t in range(len(residual)):
        by_u0[t], precision[t] = 1.0, inverse_sd[t] * inverse_sd[t]
        total += log_variance[t]
    return total


@vectorised
def sum_of_logs(values: Floats) -> float:
    """With one logarithm for each block of values."""
    total = 0.0
    for start in range(0, len(values), 32):  # The product of 32 variances cannot underflow: each is 1e-8 or more.
        block, product = values[start : start + 32], 1.0
        for t in range(len(block)):
            product *= block[t]
        total += math.log(product)
    return total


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


def robust_covariance(problem: Problem, size: int) -> Floats:
    """The covariance of the first `size` coordinates of the point last evaluated. NaN if they are not identified."""
    information, spread = np.zeros((size, size)), np.zeros((size, size))
    _sum_over_beats(problem, log_variance_derivatives(problem, size), information, spread)
    if not factorise(information):
        return np.full((size, size), math.nan)
    return _divided(_divided(spread, information), information)


@vectorised
def log_variance_derivatives(problem: Problem, size: int) -> Floats:
    """Of each beat's log variance, in a row for each coordinate of the point."""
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
def _sum_over_beats(problem: Problem, rows: Floats, information: Floats, spread: Floats) -> None:
    """Add up the expected Hessian and the scores' outer products. Uses up `rows`, the log variance's derivatives."""
    series, order, _, table = problem
    beats, residual, precision = table.shape[1], table[RESIDUAL], table[PRECISION]
    add_row_products(rows, 0.5, information)
    weighted, products = np.empty(beats), np.empty(order)
    for k in range(len(rows)):
        row = rows[k]
        for t in range(beats):
            row[t] *= 0.5 * (residual[t] * residual[t] * precision[t] - 1)
    for k in range(order):
        row, lagged = rows[k], series[len(series) - beats - k - 1 :]
        for t in range(beats):
            weighted[t] = precision[t] * lagged[t]
            row[t] += residual[t] * weighted[t]
        correlate(weighted, series[:-1], products[: k + 1])
        for j in range(k + 1):
            information[k, j] += products[j]
    add_row_products(rows, 1.0, spread)


@vectorised
def _divided(matrix: Floats, factor: Floats) -> Floats:
    """The transpose of `matrix` over the symmetric matrix whose factor is given. Overwrites `matrix`."""
    quotient = np.empty((len(matrix), len(matrix)))
    for i in range(len(matrix)):
        solve(factor, matrix[i])
        for j in range(len(matrix)):
            quotient[j, i] = matrix[i, j]
    return quotient
