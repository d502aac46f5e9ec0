"""Each model's variance recursion, with the derivatives of one step.

A recursion reads the residuals from a table with a column for each beat, and fills in the other rows. Gradients and
standard errors follow from those rows alone, in the same way for every model.
"""

import math

from neurobeat_models.compiling import vectorised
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
    log_variance, size, shock, total = math.log(first_variance), 0.0, 0.0, 0.0
    for t in range(table.shape[1]):
        table[DIRECT, t], table[DIRECT + 1, t] = 1.0, size
        table[DIRECT + 2, t], table[DIRECT + 3, t] = log_variance, shock
        log_variance = u0 + v * log_variance + u * size + xi * shock
        if not abs(log_variance) < _WILDEST_LOG_VARIANCE:
            return math.inf
        inverse_sd = math.exp(-0.5 * log_variance)
        shock = table[RESIDUAL, t] * inverse_sd
        size = abs(shock) - MEAN_ABSOLUTE_SHOCK
        slope = xi + u * math.copysign(1.0, shock)
        table[PRECISION, t] = inverse_sd * inverse_sd
        table[CARRY, t], table[PUSH, t] = v - 0.5 * slope * shock, slope * inverse_sd
        total += log_variance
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
