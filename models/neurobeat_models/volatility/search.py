"""Finds the highest peak of a model's likelihood with the compiled kernels."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from neurobeat_models.errors import ConvergenceError
from neurobeat_models.mean.autoregression import Autoregression
from neurobeat_models.numerics.products import dot
from neurobeat_models.series import Floats
from neurobeat_models.volatility.climbing import climb
from neurobeat_models.volatility.covariance import robust_covariance
from neurobeat_models.volatility.estimates import STARTS, Model, Volatility, first_variance
from neurobeat_models.volatility.likelihood import Problem, misfit
from neurobeat_models.volatility.recursions import PRECISION, RESIDUAL, ROWS
from neurobeat_models.volatility.scanning import scan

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
