"""The covariance of the estimates, robust to shocks that are not Gaussian (Bollerslev and Wooldridge's sandwich)."""

import math

import numpy as np

from neurobeat_models.compiling import vectorised
from neurobeat_models.numerics.cholesky import factorise, solve
from neurobeat_models.numerics.products import row_products
from neurobeat_models.series import Floats
from neurobeat_models.volatility.likelihood import Problem
from neurobeat_models.volatility.recursions import CARRY, DIRECT, PRECISION, PUSH, RESIDUAL


def robust_covariance(problem: Problem, size: int) -> Floats:
    """The covariance of the first `size` coordinates of the point last evaluated. NaN if they are not identified."""
    order, deviation = problem.order, np.sqrt(problem.table[PRECISION])
    shocks, of_variance = problem.table[RESIDUAL] * deviation, log_variance_derivatives(problem, size)
    lagged = np.lib.stride_tricks.sliding_window_view(problem.series[:-1], len(shocks))[: -order - 1 : -1]
    of_mean = np.multiply(lagged, deviation, order="C")
    information = row_products(of_variance) / 2
    information[:order, :order] += row_products(of_mean)
    of_variance *= (shocks * shocks - 1) / 2
    of_mean *= shocks
    of_variance[:order] += of_mean  # Now the score of each beat.
    if not factorise(information):
        return np.full((size, size), math.nan)
    return _divided(_divided(row_products(of_variance), information), information)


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
def _divided(matrix: Floats, factor: Floats) -> Floats:
    """The transpose of `matrix` over the symmetric matrix whose factor is given. Overwrites `matrix`."""
    quotient = np.empty((len(matrix), len(matrix)))
    for i in range(len(matrix)):
        solve(factor, matrix[i])
        for j in range(len(matrix)):
            quotient[j, i] = matrix[i, j]
    return quotient
