"""The covariance of the estimates, robust to shocks that are not Gaussian (Bollerslev and Wooldridge's sandwich)."""

import math

import numpy as np

from neurobeat_models.compiling import vectorised
from neurobeat_models.numerics.cholesky import factorise, solve
from neurobeat_models.numerics.products import row_products
from neurobeat_models.series import Floats
from neurobeat_models.volatility.likelihood import Problem, information, sensitivities
from neurobeat_models.volatility.recursions import PRECISION, RESIDUAL


@vectorised
def robust_covariance(problem: Problem, size: int) -> Floats:
    """The covariance of the first `size` coordinates of the point last evaluated. NaN if they are not identified."""
    rows = sensitivities(problem, size)
    factor = information(problem, rows)
    _turn_into_scores(problem, rows)
    covariance = row_products(rows)
    identified = factorise(factor)
    for _ in range(2):
        for i in range(size):
            solve(factor, covariance[i])
        for i in range(size):
            for j in range(i + 1):
                pair = (covariance[j, i], covariance[i, j]) if identified else (math.nan, math.nan)
                covariance[i, j], covariance[j, i] = pair
    return covariance


@vectorised
def _turn_into_scores(problem: Problem, rows: Floats) -> None:
    series, order, _, table = problem
    beats, residual, precision = table.shape[1], table[RESIDUAL], table[PRECISION]
    for k in range(len(rows)):
        row, lagged = rows[k], series[len(series) - beats - min(k + 1, order) :]
        in_mean = np.float64(k < order)
        for t in range(beats):
            weighted = residual[t] * precision[t]
            row[t] = 0.5 * (weighted * residual[t] - 1) * row[t] + in_mean * weighted * lagged[t]
