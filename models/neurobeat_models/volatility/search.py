"""Finds the highest peak of a model's likelihood with the compiled kernels."""

import math

import numpy as np

from neurobeat_models.errors import ConvergenceError
from neurobeat_models.mean.autoregression import Autoregression
from neurobeat_models.series import Floats
from neurobeat_models.volatility.climbing import climb
from neurobeat_models.volatility.covariance import robust_covariance
from neurobeat_models.volatility.estimates import STARTS, Model, Volatility, first_variance
from neurobeat_models.volatility.likelihood import Problem, misfit
from neurobeat_models.volatility.recursions import PRECISION, RESIDUAL, ROWS

_BOUNDS = {
    "arch": ((1e-8, 0, 0), (10, 1, 0)),
    "garch": ((1e-8, 0, 0), (10, 1, 1)),
    "egarch": ((-math.inf, -math.inf, 0, -math.inf), (math.inf, math.inf, 1, math.inf)),
}
_TOLERANCE = {"arch": 1e-4, "garch": 1e-7, "egarch": 1e-4}


def fit_volatility(mean: Autoregression, model: Model) -> Volatility:
    """Fit the AR coefficients and the variance together."""
    table = np.empty((ROWS, len(mean.residuals)))
    problem = Problem(mean.series, len(mean.phi), first_variance(mean.residuals), table)
    point = np.concatenate((mean.phi, (1, 0, 0))) if model == "constant" else highest_peak(problem, mean.phi, model)
    return _described(problem, point, model)


def highest_peak(problem: Problem, phi: Floats, model: Model) -> Floats:
    bounds = np.empty((2, len(phi) + len(_BOUNDS[model][0])))
    bounds[0], bounds[1], bounds[:, len(phi) :] = -math.inf, math.inf, _BOUNDS[model]
    best, least = None, math.inf
    for u, v in STARTS[model]:
        point = np.concatenate((phi, (0, u, v, 0) if model == "egarch" else (1 - u - v, u, v / (1 - u))))
        value, ended = climb(problem, point, bounds, _TOLERANCE[model])
        if ended and value < least:
            best, least, phi = point, value, point[: len(phi)]
    if best is None:
        raise ConvergenceError(f"The {model.upper()} likelihood has no peak that could be reached.")
    return best


def _described(problem: Problem, point: Floats, model: Model) -> Volatility:
    misfit(problem, point)
    order, (u0, u, v, *xi) = problem.order, point[problem.order :].tolist()
    if model == "arch":
        covariance = np.empty((0, 0))
    else:
        covariance = robust_covariance(problem, order + 1 if model == "constant" else len(point))
    if model == "garch":  # From v's share of 1 - u to v itself.
        for side in covariance, covariance.T:
            side[-1] = (1 - u) * side[-1] - v * side[-2]
        v *= 1 - u
    residuals, variances = problem.table[RESIDUAL].copy(), 1 / problem.table[PRECISION]
    return Volatility(point[:order], u0, u, v, xi[0] if xi else 0.0, residuals, variances, covariance)
