"""Climbs to a peak of the likelihood within bounds: BFGS with a backtracking line search.

A quick survey of the GARCH likelihood along v, with the residuals held fixed, to see where its peaks lie.

Finds the highest peak of a model's likelihood with the compiled kernels.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from neurobeat_models.autoregression import Autoregression
from neurobeat_models.errors import ConvergenceError
from neurobeat_models.garch.likelihood import (
    PRECISION,
    RESIDUAL,
    ROWS,
    Problem,
    gradient,
    misfit,
    robust_covariance,
    rough_curvature,
    sum_of_logs,
)
from neurobeat_models.garch.model import STARTS, Model, Volatility, first_variance
from neurobeat_models.jit import vectorised
from neurobeat_models.linalg import dot, factorise, solve
from neurobeat_models.series import Floats

_MOST_TRIALS = 1000
_MOST_CUTS = 12
_SAME_PEAK = 0.01


@vectorised
def climb(problem: Problem, point: Floats, bounds: Floats, tolerance: float, known: Floats) -> tuple[float, bool]:
    """Move `point` to a peak. Returns its misfit, and whether the climb ended before it ran out of trials.

    `bounds` has a row of lower and a row of upper limits, and `tolerance` is the gain in log-likelihood to forgo.
    A climb that is about to reach the `known` peak again is given up, with an infinite misfit.
    """
    size = len(point)
    slope, new_slope, step, trial = np.zeros(size), np.empty(size), np.zeros(size), np.empty(size)
    value, value_at_start, curvature = math.inf, math.inf, np.empty((size, size))
    starting, length, descent, cuts = True, 0.0, 0.0, 0
    for _ in range(_MOST_TRIALS):  # One loop serves start, step and line search: each further call is compiled anew.
        for k in range(size):
            trial[k] = min(max(point[k] + length * step[k], bounds[0, k]), bounds[1, k])
        new_value = misfit(problem, trial)
        if starting and not math.isfinite(new_value):
            return math.inf, False
        if starting or new_value < value + 1e-4 * length * descent:
            gradient(problem, new_slope)
            for k in range(size):
                step[k], point[k] = trial[k] - point[k], trial[k]
                trial[k], slope[k] = new_slope[k] - slope[k], new_slope[k]
            if starting:
                curvature, value_at_start = rough_curvature(problem, size), new_value
            else:
                _learn(curvature, step, trial)
            solved = _newton_step(curvature, slope, point, bounds, step)
            value, descent, cuts = new_value, dot(slope, step), 0 if solved else _MOST_CUTS
            if solved and -descent < 2 * tolerance:
                return value, True
            if solved and _leads_to(known, point, step):
                return math.inf, True
            length = _room(point, step, bounds)
        else:
            vertex = -0.5 * length * descent / (new_value - value - length * descent)
            length, cuts = length * (vertex if vertex > 0.1 else 0.1), cuts + 1
        starting = cuts == _MOST_CUTS
        if starting:  # Stuck, perhaps by the curvature that was learnt: start afresh.
            if value > value_at_start - tolerance:
                return value, True
            length = 0.0
    return value, False


@vectorised
def _leads_to(known: Floats, point: Floats, step: Floats) -> bool:
    near = True
    for k in range(len(point)):
        near &= abs(point[k] + step[k] - known[k]) < _SAME_PEAK and abs(step[k]) < 5 * _SAME_PEAK
    return near


@vectorised
def _newton_step(curvature: Floats, slope: Floats, point: Floats, bounds: Floats, step: Floats) -> bool:
    """Set `step`, holding still each coordinate that would leave through the bound it is on."""
    size = len(point)
    factor, free = np.empty((size, size)), np.empty(size)
    for k in range(size):
        free[k] = not ((point[k] <= bounds[0, k] and slope[k] >= 0) or (point[k] >= bounds[1, k] and slope[k] <= 0))
    settled = False
    while not settled:
        for i in range(size):
            step[i] = -slope[i] * free[i]
            for j in range(i):
                factor[i, j] = curvature[i, j] * free[i] * free[j]
            factor[i, i] = curvature[i, i] * (1 + 1e-9) + 1e-9  # At u = 0 the data say next to nothing about v.
        if not factorise(factor):
            return False
        solve(factor, step)
        settled = True
        for k in range(size):
            if (point[k] <= bounds[0, k] and step[k] < 0) or (point[k] >= bounds[1, k] and step[k] > 0):
                free[k], settled = 0.0, False
    return True


@vectorised
def _room(point: Floats, step: Floats, bounds: Floats) -> float:
    """How much of the step to try: all of it, or to a hair beyond the nearest bound, so that clipping lands on it."""
    length = 1.0
    for k in range(len(point)):
        if step[k] != 0:
            length = min(length, (bounds[int(step[k] > 0), k] - point[k]) / step[k] * (1 + 1e-9))
    return length


@vectorised
def _learn(curvature: Floats, step: Floats, change: Floats) -> None:
    """The BFGS update for a `change` of slope over a `step`, with Powell's damping to stay positive definite."""
    foreseen = np.empty(len(step))
    for k in range(len(step)):
        foreseen[k] = dot(step, curvature[k])
    expected, found = dot(step, foreseen), dot(step, change)
    if not expected > 1e-14:
        return
    if found < 0.2 * expected:
        trust = 0.8 * expected / (expected - found)
        for k in range(len(step)):
            change[k] = trust * change[k] + (1 - trust) * foreseen[k]
        found = 0.2 * expected
    for i in range(len(step)):
        gained, lost = change[i] / found, foreseen[i] / expected
        for j in range(len(step)):
            curvature[i, j] += gained * change[j] - lost * foreseen[j]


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


_BOUNDS = {
    "arch": ((1e-8, 0, 1), (10, 1, 1)),
    "garch": ((1e-8, 0, 0), (10, 1, 1)),
    "egarch": ((-math.inf, 0, 0, -math.inf), (math.inf, math.inf, 1, math.inf)),
}
_TOLERANCE = {"arch": 1e-4, "garch": 1e-6, "egarch": 1e-3}
_SCANNED_V = np.array([0, 0.3, 0.55, 0.75, 0.87, 0.94, 0.975, 0.993])
_PEAK_MARGIN, _FLAT_MARGIN = 10.0, 0.5  # How far under the scan's best a peak, or any other point, is worth a climb.
_FURTHER_STARTS = ((6, 0), (9, 2), (30, 5))  # How many, while the shocks' kurtosis is under each limit. Beyond, all.


def fit_volatility(mean: Autoregression, model: Model) -> Volatility:
    """Fit the AR coefficients and the variance together."""
    table = np.empty((ROWS, len(mean.residuals)))
    problem = Problem(mean.series, len(mean.phi), first_variance(mean.residuals), table)
    if model == "constant":
        return _described(problem, np.concatenate((mean.phi, (1, 0, 0))), model)
    starts = _garch_starts(problem, mean.residuals) if model == "garch" else _fixed_starts(model)
    return _described(problem, _highest_peak(problem, mean.phi, model, starts), model)


def _highest_peak(problem: Problem, phi: Floats, model: Model, starts: Iterator[tuple[float, ...]]) -> Floats:
    """Climb from each start of the variance's parameters, and keep the best point."""
    bounds = np.empty((2, len(phi) + len(_BOUNDS[model][0])))
    bounds[0], bounds[1], bounds[:, len(phi) :] = -math.inf, math.inf, _BOUNDS[model]
    best: Floats = bounds[1]
    least, reached = math.inf, False
    for start in starts:
        point = np.concatenate((phi, start))
        value, ended = climb(problem, point, bounds, _TOLERANCE[model], best)
        if value < least:
            best, least, reached = point, value, ended
    if not reached:
        raise ConvergenceError(f"The {model.upper()} likelihood has no peak that could be reached.")
    return best


def _garch_starts(problem: Problem, residuals: Floats) -> Iterator[tuple[float, ...]]:
    """Each promising point of a scan along v, and then more starts the heavier the shocks' tails are."""
    misfits, u0, u = scan(residuals, problem.first_variance, _SCANNED_V).T.tolist()
    starts = [(u0[k], u[k] + v, u[k] / (u[k] + v)) for k, v in enumerate(_SCANNED_V.tolist())]
    margins = [
        _PEAK_MARGIN if value <= min(misfits[max(k - 1, 0) : k + 2]) else _FLAT_MARGIN
        for k, value in enumerate(misfits)
    ]
    promising = [k for k, value in enumerate(misfits) if value - min(misfits) < margins[k]]
    yield from (starts[k] for k in sorted(promising, key=misfits.__getitem__))
    # An outlier bends the AR coefficients differently at each peak, which a scan on fixed residuals cannot see.
    squares = problem.table[RESIDUAL] ** 2 * problem.table[PRECISION]
    kurtosis = dot(squares, squares) / len(squares)
    further = [*_fixed_starts("garch"), *(start for k, start in enumerate(starts) if k not in promising)]
    yield from further[: next((count for limit, count in _FURTHER_STARTS if kurtosis < limit), None)]


def _fixed_starts(model: Model) -> Iterator[tuple[float, ...]]:
    return ((0, u, v, 0) if model == "egarch" else (1 - u - v, u + v, u / (u + v)) for u, v in STARTS[model])


def _described(problem: Problem, point: Floats, model: Model) -> Volatility:
    log_likelihood = -misfit(problem, point) - problem.table.shape[1] * math.log(2 * math.pi) / 2
    if model == "egarch":
        u0, u, v, xi = point[-4:].tolist()
    else:
        u0, persistence, share = point[-3:].tolist()
        u, xi = share * persistence, 0.0
        v = persistence - u
    residuals, variances = problem.table[RESIDUAL], 1 / problem.table[PRECISION]
    covariance = partial(_covariance, problem, point, model)
    return Volatility(point[: problem.order], u0, u, v, xi, log_likelihood, residuals, variances, covariance)


def _covariance(problem: Problem, point: Floats, model: Model) -> Floats:
    own = {"constant": 1, "arch": 2, "garch": 3, "egarch": 4}[model]
    covariance = robust_covariance(problem, problem.order + own)
    if model == "garch":  # From u + v and u's share of it, to u and v.
        persistence, share = point[-2:]
        for side in covariance, covariance.T:
            of_u = share * side[-2] + persistence * side[-1]
            side[-2:] = of_u, side[-2] - of_u
    return covariance
