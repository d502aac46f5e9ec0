"""Robust standard errors: the sandwich covariance of Bollerslev and Wooldridge.

    covariance = A^-1 B A^-1

A is the information matrix, which is the expected Hessian of the negative log-likelihood. B is the sum of the outer
products of the scores of each beat. The estimate stays valid when the standardised residuals are not Gaussian.
"""

import math

import numpy as np

from neurobeat_models.garch.likelihood import PRECISION, RESIDUAL, LikelihoodWorkspace, log_variance_derivatives
from neurobeat_models.jit import compiled_simd
from neurobeat_models.linalg import add_gram_matrix, cholesky, cholesky_solve, correlate
from neurobeat_models.series import Floats


def robust_covariance(workspace: LikelihoodWorkspace, param_count: int) -> Floats:
    """Return the covariance of the first `param_count` parameters, at the values that were last evaluated.

    It is all NaN if those parameters are not identified.
    """
    information = np.zeros((param_count, param_count))
    score_products = np.zeros((param_count, param_count))
    jacobian = log_variance_derivatives(workspace, param_count)
    _accumulate_sandwich_terms(workspace, jacobian, information, score_products)
    if not cholesky(information):
        return np.full((param_count, param_count), math.nan)
    left_product = _solve_rows(score_products, information)
    return _solve_rows(left_product, information)


@compiled_simd
def _accumulate_sandwich_terms(
    workspace: LikelihoodWorkspace, jacobian: Floats, information: Floats, score_products: Floats
) -> None:
    """Add A to the lower triangle of `information`, and B to `score_products`.

    `jacobian` holds the derivatives of the log variances. It is overwritten with the scores.
    """
    series, order, _, table = workspace
    beats = table.shape[1]
    residual = table[RESIDUAL]
    precision = table[PRECISION]

    # Every parameter acts through the variances.
    add_gram_matrix(jacobian, 0.5, information)
    weighted_lag = np.empty(beats)
    lag_products = np.empty(order)
    for k in range(len(jacobian)):
        score = jacobian[k]
        for t in range(beats):
            score[t] *= 0.5 * (residual[t] * residual[t] * precision[t] - 1)

    # The AR coefficients also act through the residuals.
    for k in range(order):
        score = jacobian[k]
        lagged = series[len(series) - beats - k - 1 :]
        for t in range(beats):
            weighted_lag[t] = precision[t] * lagged[t]
            score[t] += residual[t] * weighted_lag[t]
        correlate(weighted_lag, series[:-1], lag_products[: k + 1])
        for j in range(k + 1):
            information[k, j] += lag_products[j]
    add_gram_matrix(jacobian, 1.0, score_products)


@compiled_simd
def _solve_rows(matrix: Floats, factor: Floats) -> Floats:
    """Return A^-1 times the transpose of `matrix`, given the Cholesky factor of A. This overwrites `matrix`."""
    solution = np.empty((len(matrix), len(matrix)))
    for i in range(len(matrix)):
        cholesky_solve(factor, matrix[i])
        for j in range(len(matrix)):
            solution[j, i] = matrix[i, j]
    return solution
