"""The GARCH likelihood and the EGARCH likelihood: variance recursions, negative log-likelihood, gradient and Hessian.

For AR residuals e[t] with conditional variances h[t], the Gaussian negative log-likelihood without its constant is

    sum(log h[t] + e[t]^2 / h[t]) / 2

A parameter vector `params` holds the AR coefficients, followed by three variance parameters for GARCH or four for
EGARCH. ARCH and the constant variance are special cases of GARCH.

The functions share a table with one column for each beat. A variance recursion reads the residuals from it, and fills
in the other rows with the derivatives of one step. The gradient and the standard errors follow from those rows alone,
in the same way for every model.

The standard errors are robust: they come from the sandwich covariance of Bollerslev and Wooldridge,

    covariance = A^-1 B A^-1

A is the information matrix, which is the expected Hessian of the negative log-likelihood. B is the sum of the outer
products of the scores of each beat. The estimate stays valid when the standardised residuals are not Gaussian.
"""

import math
from typing import NamedTuple

import numpy as np

from neurobeat_models.jit import compiled_simd
from neurobeat_models.linalg import (
    add_gram_matrix,
    ar_residuals,
    cholesky,
    cholesky_solve,
    correlate,
    dot,
    lagged_gram_matrix,
)
from neurobeat_models.series import Floats

# The rows of the table.
RESIDUAL = 0  # e[t]
PRECISION = 1  # 1 / h[t]
D_LOG_VARIANCE = 2  # The partial derivative of log h[t+1] with respect to log h[t].
D_RESIDUAL = 3  # The partial derivative of log h[t+1] with respect to e[t].
SCRATCH = 4
D_PARAMS = 5  # The first of one row for each variance parameter: the derivative of log h[t], given beat t - 1.
TABLE_ROWS = D_PARAMS + 4

MEAN_ABS_NORMAL = math.sqrt(2 / math.pi)  # The mean of |z| for a standard normal z.

_GARCH_PARAM_COUNT = 3
_MAX_ABS_LOG_VARIANCE = 40.0
# The product of this many variances cannot underflow, because each is at least 1e-8.
_LOG_BLOCK_SIZE = 32


class LikelihoodWorkspace(NamedTuple):
    """The data of one fit, and the table in which its likelihood is computed."""

    series: Floats
    order: int  # The AR order.
    backcast: float  # The variance before the first beat.
    table: Floats  # `neg_log_likelihood` fills it in, and the derivatives at the same parameters read it.


@compiled_simd
def neg_log_likelihood(workspace: LikelihoodWorkspace, params: Floats) -> float:
    """Return the negative log-likelihood without its constant, and fill in the table for these parameters."""
    series, order, backcast, table = workspace
    residual = table[RESIDUAL]
    precision = table[PRECISION]
    ar_residuals(series, params[:order], residual)
    if len(params) - order == _GARCH_PARAM_COUNT:
        total = garch_recursion(params[order:], backcast, table)
    else:
        total = egarch_recursion(params[order:], backcast, table)
    for t in range(len(residual)):
        total += residual[t] * residual[t] * precision[t]
    return total / 2


@compiled_simd
def garch_recursion(variance_params: Floats, backcast: float, table: Floats) -> float:
    """Run the GARCH(1, 1) variance recursion, fill in the table, and return the sum of log h[t].

        h[t] = u0 + u e[t-1]^2 + v h[t-1]

    The parameters are u0, the persistence u + v and the share u / (u + v), so that all constraints are simple bounds.
    """
    u0, persistence, share = variance_params[0], variance_params[1], variance_params[2]
    u = share * persistence
    v = (1 - share) * persistence
    residual = table[RESIDUAL]
    variance = table[SCRATCH]
    precision = table[PRECISION]
    for t in range(len(residual) - 1):
        variance[t + 1] = u0 + u * residual[t] * residual[t]
    previous = variance[0] = u0 + persistence * backcast
    for t in range(1, len(residual)):
        previous = variance[t] = variance[t] + v * previous

    d_u0 = table[D_PARAMS]
    d_persistence = table[D_PARAMS + 1]
    d_share = table[D_PARAMS + 2]
    for t in range(len(residual)):
        precision[t] = d_u0[t] = 1 / variance[t]
    d_persistence[0] = backcast * precision[0]
    d_share[0] = 0.0
    for t in range(len(residual) - 1):
        excess = residual[t] * residual[t] - variance[t]
        d_persistence[t + 1] = (variance[t] + share * excess) * precision[t + 1]
        d_share[t + 1] = persistence * excess * precision[t + 1]

    d_log_variance = table[D_LOG_VARIANCE]
    d_residual = table[D_RESIDUAL]
    for t in range(len(residual) - 1):
        d_log_variance[t] = v * variance[t] * precision[t + 1]
        d_residual[t] = 2 * u * residual[t] * precision[t + 1]
    return sum_of_logs(variance)


@compiled_simd
def egarch_recursion(variance_params: Floats, backcast: float, table: Floats) -> float:
    """Run the EGARCH(1, 1) variance recursion, fill in the table, and return the sum of log h[t].

        log h[t] = u0 + v log h[t-1] + u (|z[t-1]| - sqrt(2 / pi)) + xi z[t-1],   z = e / sqrt(h)

    The parameters are u0, u, v and xi. The result is infinite if the recursion diverges.
    """
    u0, u, v, xi = variance_params[0], variance_params[1], variance_params[2], variance_params[3]
    residual = table[RESIDUAL]
    precision = table[PRECISION]
    d_log_variance = table[D_LOG_VARIANCE]
    d_residual = table[D_RESIDUAL]
    d_u0 = table[D_PARAMS]
    d_u = table[D_PARAMS + 1]
    d_v = table[D_PARAMS + 2]
    d_xi = table[D_PARAMS + 3]
    log_variance = table[SCRATCH]
    # These two use rows whose final values are written only at the end.
    inverse_sd = precision
    news_impact = d_residual

    intercept = u0 - u * MEAN_ABS_NORMAL
    for t in range(len(residual)):
        news_impact[t] = u * abs(residual[t]) + xi * residual[t]
    d_u[0], d_v[0], d_xi[0] = 0.0, math.log(backcast), 0.0
    current = u0 + v * d_v[0]
    # Each step must wait for the exponential of the step before, so all other work is done in separate loops.
    for t in range(len(residual)):
        if not abs(current) < _MAX_ABS_LOG_VARIANCE:
            return math.inf
        log_variance[t], inverse_sd[t] = current, math.exp(-0.5 * current)
        current = intercept + v * current + news_impact[t] * inverse_sd[t]

    for t in range(len(residual) - 1):
        z = residual[t] * inverse_sd[t]
        d_u[t + 1], d_v[t + 1], d_xi[t + 1] = abs(z) - MEAN_ABS_NORMAL, log_variance[t], z
    for t in range(len(residual)):
        d_log_variance[t] = v - 0.5 * news_impact[t] * inverse_sd[t]
        d_residual[t] = (xi + u * math.copysign(1.0, residual[t])) * inverse_sd[t]
    total = 0.0
    for t in range(len(residual)):
        d_u0[t], precision[t] = 1.0, inverse_sd[t] * inverse_sd[t]
        total += log_variance[t]
    return total


@compiled_simd
def gradient(workspace: LikelihoodWorkspace, out: Floats) -> None:
    """Set `out` to the gradient of the negative log-likelihood at the parameters that were last evaluated.

    This is reverse-mode differentiation: one pass backward through the beats serves all parameters.
    """
    series, order, _, table = workspace
    residual = table[RESIDUAL]
    precision = table[PRECISION]
    d_log_variance = table[D_LOG_VARIANCE]
    d_residual = table[D_RESIDUAL]

    # First, `adjoint` is the derivative of the objective with respect to each log variance.
    adjoint = table[SCRATCH]
    for t in range(len(adjoint)):
        adjoint[t] = 0.5 - 0.5 * residual[t] * residual[t] * precision[t]
    following = adjoint[-1]
    for t in range(len(adjoint) - 2, -1, -1):
        following = adjoint[t] = adjoint[t] + d_log_variance[t] * following
    for k in range(order, len(out)):
        out[k] = dot(adjoint, table[D_PARAMS + k - order])

    # Then it is minus the derivative with respect to each residual, which gives the gradient of the AR coefficients.
    for t in range(len(adjoint) - 1):
        adjoint[t] = -residual[t] * precision[t] - d_residual[t] * adjoint[t + 1]
    adjoint[-1] = -residual[-1] * precision[-1]
    correlate(adjoint, series[:-1], out[:order])


@compiled_simd
def approximate_hessian(workspace: LikelihoodWorkspace, param_count: int) -> Floats:
    """Return a block-diagonal approximation to the Hessian at the parameters that were last evaluated.

    BFGS starts from it. It costs only one pass, and BFGS needs no more steps than from the expected Hessian.
    """
    series, order, _, table = workspace
    hessian = np.zeros((param_count, param_count))
    lag_gram = lagged_gram_matrix(series[:-1], order - 1)
    precision = table[PRECISION]
    d_log_variance = table[D_LOG_VARIANCE]
    lag_one = series[len(series) - table.shape[1] - 1 :]

    # The AR block is the Gram matrix of the lags, scaled by a weighted mean of the precision.
    weighted_sum = 0.0
    for t in range(len(precision)):
        weighted_sum += precision[t] * lag_one[t] * lag_one[t]
    for i in range(order):
        for j in range(order):
            hessian[i, j] = lag_gram[i, j] * (1.25 * weighted_sum / lag_gram[0, 0])

    # The variance block is the expected Hessian, from the derivatives of the log variances.
    jacobian = np.empty((param_count - order, len(d_log_variance)))
    for k in range(len(jacobian)):
        jacobian[k, 0] = previous = table[D_PARAMS + k, 0]
        for t in range(len(d_log_variance) - 1):
            jacobian[k, t + 1] = previous = table[D_PARAMS + k, t + 1] + d_log_variance[t] * previous
        for j in range(k + 1):
            hessian[order + k, order + j] = hessian[order + j, order + k] = dot(jacobian[k], jacobian[j]) / 2
    return hessian


@compiled_simd
def log_variance_derivatives(workspace: LikelihoodWorkspace, param_count: int) -> Floats:
    """Return the total derivatives of log h[t], with a row for each parameter and a column for each beat."""
    series, order, _, table = workspace
    beats = table.shape[1]
    d_log_variance = table[D_LOG_VARIANCE]
    d_residual = table[D_RESIDUAL]
    jacobian = np.empty((param_count, beats))
    for k in range(order):
        row = jacobian[k]
        lagged = series[len(series) - beats - k - 1 :]
        row[0] = 0.0
        for t in range(beats - 1):
            row[t + 1] = -d_residual[t] * lagged[t]
    for k in range(order, param_count):
        for t in range(beats):
            jacobian[k, t] = table[D_PARAMS + k - order, t]
    for t in range(beats - 1):
        for k in range(param_count):
            jacobian[k, t + 1] += d_log_variance[t] * jacobian[k, t]
    return jacobian


@compiled_simd
def sum_of_logs(variances: Floats) -> float:
    """Return the sum of the logarithms. For speed, it takes one logarithm of the product of each block of values."""
    total = 0.0
    for start in range(0, len(variances), _LOG_BLOCK_SIZE):
        block = variances[start : start + _LOG_BLOCK_SIZE]
        product = 1.0
        for t in range(len(block)):
            product *= block[t]
        total += math.log(product)
    return total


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
