"""A quick survey of the GARCH likelihood along v, with the residuals held fixed, to see where its peaks lie."""

import numpy as np

from neurobeat_models.compiling import vectorised
from neurobeat_models.series import Floats
from neurobeat_models.volatility.recursions import sum_of_logs


@vectorised
def scan(residuals: Floats, first_variance: float, values_of_v: Floats) -> Floats:
    """For each v, a row with the least misfit and the u0 and u that give it.

    At a given v the variance is linear in u0 and u, so their search needs no further recursion.
    """
    rows, work = np.empty((len(values_of_v), 3)), np.empty((3, len(residuals)))
    recent, fading, variance = work[0], work[1], work[2]
    floor, weight = 0.6, 0.4  # u0 and u, as multiples of 1 - v, in which they change little from one v to the next.
    for row, v in enumerate(values_of_v):
        latest, left = first_variance, v
        for t in range(len(residuals)):
            recent[t] = latest * (1 - v)
            latest = residuals[t] * residuals[t] + v * latest
            fading[t] = 0.0
        for t in range(len(residuals)):
            if left < 1e-6:
                break
            fading[t], left = left, left * v
        for _ in range(3):
            floor, weight = _scoring_step(residuals, recent, fading, first_variance, floor, weight)
        total = 0.0
        for t in range(len(residuals)):
            variance[t] = floor + weight * recent[t] + (first_variance - floor) * fading[t]
            total += residuals[t] * residuals[t] / variance[t]
        rows[row, 0], rows[row, 1], rows[row, 2] = (
            (total + sum_of_logs(variance)) / 2,
            floor * (1 - v),
            weight * (1 - v),
        )
    return rows


@vectorised
def _scoring_step(
    residuals: Floats, recent: Floats, fading: Floats, first_variance: float, floor: float, weight: float
) -> tuple[float, float]:
    both_floor = mixed = both_weight = for_floor = for_weight = 0.0
    for t in range(len(residuals)):
        precision = 1 / (floor + weight * recent[t] + (first_variance - floor) * fading[t])
        by_floor, by_weight = (1 - fading[t]) * precision, recent[t] * precision
        surprise = residuals[t] * residuals[t] * precision - 1
        both_floor += by_floor * by_floor
        mixed += by_floor * by_weight
        both_weight += by_weight * by_weight
        for_floor += by_floor * surprise
        for_weight += by_weight * surprise
    step = (both_floor * for_weight - mixed * for_floor) / (both_floor * both_weight - mixed * mixed + 1e-9)
    new_weight = min(max(weight + step, weight / 4, 1e-3), 0.999)
    return max(floor + (for_floor - mixed * (new_weight - weight)) / both_floor, floor / 4, 1e-4), new_weight
