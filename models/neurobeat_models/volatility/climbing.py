"""Climbs to a peak of the likelihood within bounds: BFGS with a backtracking line search."""

import math

import numpy as np

from neurobeat_models.compiling import vectorised
from neurobeat_models.numerics.cholesky import factorise, solve
from neurobeat_models.numerics.products import dot
from neurobeat_models.series import Floats
from neurobeat_models.volatility.likelihood import Problem, gradient, misfit, rough_curvature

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
