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
