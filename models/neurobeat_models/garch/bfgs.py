"""BFGS minimisation of the negative log-likelihood, with bounds and a backtracking line search.

The bounds are handled by an active set. The Hessian update uses Powell's damping.
"""

import math

import numpy as np

from neurobeat_models.garch.likelihood import LikelihoodWorkspace, approximate_hessian, gradient, neg_log_likelihood
from neurobeat_models.jit import compiled_simd
from neurobeat_models.linalg import cholesky, cholesky_solve, dot
from neurobeat_models.series import Floats

_MAX_EVALUATIONS = 1000
_MAX_BACKTRACKS = 12
# The Armijo condition accepts a step that achieves this fraction of the decrease that the gradient predicts.
_ARMIJO_FRACTION = 1e-4
# One backtrack leaves at least this fraction of the step length.
_MIN_BACKTRACK_FACTOR = 0.1
# Two minima count as the same if no parameter differs by this much.
_SAME_MINIMUM_DISTANCE = 0.01
# This is added to the diagonal of the Hessian, because at u = 0 the data say almost nothing about v.
_RIDGE = 1e-9
# A step to a bound is longer by this fraction, so that clipping lands exactly on the bound.
_BOUND_OVERSHOOT = 1e-9
# The Hessian is not updated after a step whose predicted curvature is no larger than this.
_MIN_CURVATURE = 1e-14


@compiled_simd
def minimize_bfgs(
    workspace: LikelihoodWorkspace, params: Floats, bounds: Floats, tolerance: float, known_minimum: Floats
) -> tuple[float, bool]:
    """Move `params` in place to a local minimum. Return the negative log-likelihood and whether the search converged.

    `bounds` has a row of lower bounds and a row of upper bounds. The search ends when the predicted decrease is below
    `tolerance`. A search that is about to reach `known_minimum` again is abandoned, and returns an infinite value.
    """
    size = len(params)
    grad = np.zeros(size)
    new_grad = np.empty(size)
    step = np.zeros(size)
    trial = np.empty(size)
    grad_change = trial  # The two share memory, because they are never needed at the same time.
    value = math.inf
    value_at_restart = math.inf
    hessian = np.empty((size, size))
    restart = True
    step_length = 0.0
    directional_derivative = 0.0
    backtracks = 0

    # One loop serves the start, the steps and the line search, because each further call of the likelihood would be
    # inlined and compiled again.
    for _ in range(_MAX_EVALUATIONS):
        for k in range(size):
            trial[k] = min(max(params[k] + step_length * step[k], bounds[0, k]), bounds[1, k])
        new_value = neg_log_likelihood(workspace, trial)
        if restart and not math.isfinite(new_value):
            return math.inf, False

        if restart or new_value < value + _ARMIJO_FRACTION * step_length * directional_derivative:
            # Accept the trial point, update the Hessian, and choose the next step.
            gradient(workspace, new_grad)
            for k in range(size):
                step[k], params[k] = trial[k] - params[k], trial[k]
                grad_change[k], grad[k] = new_grad[k] - grad[k], new_grad[k]
            if restart:
                hessian = approximate_hessian(workspace, size)
                value_at_restart = new_value
            else:
                _bfgs_update(hessian, step, grad_change)
            solved = _newton_step(hessian, grad, params, bounds, step)
            value = new_value
            directional_derivative = dot(grad, step)
            backtracks = 0 if solved else _MAX_BACKTRACKS  # A singular Hessian forces a restart.
            if solved and -directional_derivative < 2 * tolerance:
                return value, True
            if solved and _step_reaches(known_minimum, params, step):
                return math.inf, True
            step_length = _max_step_length(params, step, bounds)
        else:
            # Backtrack to the minimum of the interpolating parabola.
            factor = (
                -0.5 * step_length * directional_derivative / (new_value - value - step_length * directional_derivative)
            )
            step_length = step_length * (factor if factor > _MIN_BACKTRACK_FACTOR else _MIN_BACKTRACK_FACTOR)
            backtracks = backtracks + 1

        # The updated Hessian may be why the line search failed. Reset it, unless the last restart gained nothing.
        restart = backtracks == _MAX_BACKTRACKS
        if restart:
            if value > value_at_restart - tolerance:
                return value, True
            step_length = 0.0
    return value, False


@compiled_simd
def _newton_step(hessian: Floats, grad: Floats, params: Floats, bounds: Floats, step: Floats) -> bool:
    """Set `step` to the quasi-Newton step. Return False if the Hessian is singular.

    A parameter that lies on a bound and would cross it joins the active set, and does not move.
    """
    size = len(params)
    factor = np.empty((size, size))
    free = np.empty(size)  # 0 for a parameter in the active set, and otherwise 1.
    for k in range(size):
        free[k] = not ((params[k] <= bounds[0, k] and grad[k] >= 0) or (params[k] >= bounds[1, k] and grad[k] <= 0))
    feasible = False
    while not feasible:
        for i in range(size):
            step[i] = -grad[i] * free[i]
            for j in range(i):
                factor[i, j] = hessian[i, j] * free[i] * free[j]
            factor[i, i] = hessian[i, i] * (1 + _RIDGE) + _RIDGE
        if not cholesky(factor):
            return False
        cholesky_solve(factor, step)
        feasible = True
        for k in range(size):
            if (params[k] <= bounds[0, k] and step[k] < 0) or (params[k] >= bounds[1, k] and step[k] > 0):
                free[k] = 0.0
                feasible = False
    return True


@compiled_simd
def _bfgs_update(hessian: Floats, step: Floats, grad_change: Floats) -> None:
    """Apply the BFGS update to `hessian` in place, for the step s and the change y of the gradient.

        H += y y' / (s' y) - (H s) (H s)' / (s' H s)

    Powell's damping keeps H positive definite: y is moved towards H s until s' y is at least 0.2 s' H s.
    """
    predicted_change = np.empty(len(step))
    for k in range(len(step)):
        predicted_change[k] = dot(step, hessian[k])
    predicted_curvature = dot(step, predicted_change)
    curvature = dot(step, grad_change)
    if not predicted_curvature > _MIN_CURVATURE:
        return
    if curvature < 0.2 * predicted_curvature:
        theta = 0.8 * predicted_curvature / (predicted_curvature - curvature)
        for k in range(len(step)):
            grad_change[k] = theta * grad_change[k] + (1 - theta) * predicted_change[k]
        curvature = 0.2 * predicted_curvature
    for i in range(len(step)):
        added = grad_change[i] / curvature
        removed = predicted_change[i] / predicted_curvature
        for j in range(len(step)):
            hessian[i, j] += added * grad_change[j] - removed * predicted_change[j]


@compiled_simd
def _max_step_length(params: Floats, step: Floats, bounds: Floats) -> float:
    """Return the first step length of the line search: 1, or less if the step meets a bound."""
    length = 1.0
    for k in range(len(params)):
        if step[k] != 0:
            bound = bounds[int(step[k] > 0), k]
            length = min(length, (bound - params[k]) / step[k] * (1 + _BOUND_OVERSHOOT))
    return length


@compiled_simd
def _step_reaches(minimum: Floats, params: Floats, step: Floats) -> bool:
    """Return whether the step is short and ends close to `minimum`."""
    is_close = True
    for k in range(len(params)):
        distance = abs(params[k] + step[k] - minimum[k])
        is_close &= distance < _SAME_MINIMUM_DISTANCE and abs(step[k]) < 5 * _SAME_MINIMUM_DISTANCE
    return is_close
