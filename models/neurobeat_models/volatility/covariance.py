"""The covariance of the estimates, robust to shocks that are not Gaussian (Bollerslev and Wooldridge's sandwich)."""

import math

import numpy as np

from neurobeat_models.compiling import vectorised
from neurobeat_models.numerics.cholesky import factorise, solve
from neurobeat_models.numerics.products import add_row_products, correlate
from neurobeat_models.series import Floats
from neurobeat_models.volatility.likelihood import Problem
from neurobeat_models.volatility.recursions import CARRY, DIRECT, PRECISION, PUSH, RESIDUAL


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
