"""Maximum-likelihood estimation of the variance models by multi-start BFGS, for the numba engine.

The likelihood often has several local maxima. For GARCH, the starting points come from a profile likelihood in v.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from neurobeat_models.autoregression import Autoregression
from neurobeat_models.errors import ConvergenceError
from neurobeat_models.garch.bfgs import minimize_bfgs
from neurobeat_models.garch.likelihood import (
    PRECISION,
    RESIDUAL,
    TABLE_ROWS,
    LikelihoodWorkspace,
    neg_log_likelihood,
    robust_covariance,
    sum_of_logs,
)
from neurobeat_models.garch.model import MIN_VARIANCE, STARTING_VALUES, VarianceModel, VolatilityFit, backcast_variance
from neurobeat_models.jit import compiled_simd
from neurobeat_models.linalg import dot
from neurobeat_models.series import Floats

# The lower and upper bounds of the variance parameters. These are u0, u + v and u / (u + v) for ARCH and GARCH, and
# u0, u, v and xi for EGARCH. ARCH is GARCH with its last parameter fixed at 1.
_BOUNDS = {
    "arch": ((MIN_VARIANCE, 0, 1), (10, 1, 1)),
    "garch": ((MIN_VARIANCE, 0, 0), (10, 1, 1)),
    "egarch": ((-math.inf, 0, 0, -math.inf), (math.inf, math.inf, 1, math.inf)),
}
_FREE_VARIANCE_PARAMS = {"constant": 1, "arch": 2, "garch": 3, "egarch": 4}
_LOG_LIKELIHOOD_TOLERANCE = {"arch": 1e-4, "garch": 1e-6, "egarch": 1e-3}

_PROFILE_V = np.array([0, 0.3, 0.55, 0.75, 0.87, 0.94, 0.975, 0.993])
_SCORING_ITERATIONS = 3
_MIN_BACKCAST_WEIGHT = 1e-6
# BFGS starts from a point of the profile if its log-likelihood is within this margin of the best point's.
_LOCAL_MAXIMUM_MARGIN = 10.0
_OTHER_POINT_MARGIN = 0.5
# Pairs of a kurtosis and the number of extra starting points that are used below it. Above the last, all are used.
_EXTRA_STARTS_BY_KURTOSIS = ((6, 0), (9, 2), (30, 5))


def fit_volatility(ar: Autoregression, model: VarianceModel) -> VolatilityFit:
    """Fit the AR coefficients and the variance model jointly by maximum likelihood, starting from the fit `ar`."""
    table = np.empty((TABLE_ROWS, len(ar.residuals)))
    workspace = LikelihoodWorkspace(ar.series, len(ar.phi), backcast_variance(ar.residuals), table)
    if model == "constant":
        # Least squares is already the maximum, and the residuals are scaled to variance 1.
        params = np.concatenate((ar.phi, (1, 0, 0)))
    else:
        starts = _garch_starts(workspace, ar.residuals) if model == "garch" else _fixed_starts(model)
        params = _multi_start_bfgs(workspace, ar.phi, model, starts)
    return _to_volatility_fit(workspace, params, model)


@compiled_simd
def profile_likelihood(residuals: Floats, backcast: float, v_grid: Floats) -> Floats:
    """Profile the GARCH negative log-likelihood over v, with the residuals held fixed.

    For each v, the result has a row with the approximate minimum, and the u0 and u that give it. At a given v, the
    variance is linear in intercept = u0 / (1 - v) and slope = u / (1 - v), so their search needs no further recursion:

        h[t] = intercept + slope ewma[t] + (backcast - intercept) v^(t+1)

    Here `ewma` is the exponentially weighted moving average of the earlier squared residuals.
    """
    profile = np.empty((len(v_grid), 3))
    scratch = np.empty((3, len(residuals)))
    ewma, decay, variance = scratch[0], scratch[1], scratch[2]
    # These two change little from one v to the next, so each search starts from the result of the one before.
    intercept = 0.6
    slope = 0.4
    for row, v in enumerate(v_grid):
        weighted_sum = backcast
        power_of_v = v
        for t in range(len(residuals)):
            ewma[t] = weighted_sum * (1 - v)
            weighted_sum = residuals[t] * residuals[t] + v * weighted_sum
            decay[t] = 0.0
        for t in range(len(residuals)):
            if power_of_v < _MIN_BACKCAST_WEIGHT:
                break
            decay[t], power_of_v = power_of_v, power_of_v * v
        for _ in range(_SCORING_ITERATIONS):
            intercept, slope = _fisher_scoring_step(residuals, ewma, decay, backcast, intercept, slope)
        total = 0.0
        for t in range(len(residuals)):
            variance[t] = intercept + slope * ewma[t] + (backcast - intercept) * decay[t]
            total += residuals[t] * residuals[t] / variance[t]
        profile[row, 0], profile[row, 1], profile[row, 2] = (
            (total + sum_of_logs(variance)) / 2,
            intercept * (1 - v),
            slope * (1 - v),
        )
    return profile


@compiled_simd
def _fisher_scoring_step(
    residuals: Floats, ewma: Floats, decay: Floats, backcast: float, intercept: float, slope: float
) -> tuple[float, float]:
    """Return the intercept and slope of `profile_likelihood` after one step of Fisher scoring.

    The step is limited so that both stay positive and the slope stays below 1.
    """
    info_intercept = info_cross = info_slope = score_intercept = score_slope = 0.0
    for t in range(len(residuals)):
        precision = 1 / (intercept + slope * ewma[t] + (backcast - intercept) * decay[t])
        d_intercept = (1 - decay[t]) * precision
        d_slope = ewma[t] * precision
        excess = residuals[t] * residuals[t] * precision - 1
        info_intercept += d_intercept * d_intercept
        info_cross += d_intercept * d_slope
        info_slope += d_slope * d_slope
        score_intercept += d_intercept * excess
        score_slope += d_slope * excess
    slope_step = (info_intercept * score_slope - info_cross * score_intercept) / (
        info_intercept * info_slope - info_cross * info_cross + 1e-9
    )
    new_slope = min(max(slope + slope_step, slope / 4, 1e-3), 0.999)
    intercept_step = (score_intercept - info_cross * (new_slope - slope)) / info_intercept
    return max(intercept + intercept_step, intercept / 4, 1e-4), new_slope


def _multi_start_bfgs(
    workspace: LikelihoodWorkspace, phi: Floats, model: VarianceModel, starts: Iterator[tuple[float, ...]]
) -> Floats:
    """Run BFGS from each start of the variance parameters, and return the parameters with the highest likelihood."""
    order = len(phi)
    bounds = np.empty((2, order + len(_BOUNDS[model][0])))
    bounds[0] = -math.inf
    bounds[1] = math.inf
    bounds[:, order:] = _BOUNDS[model]

    best_params: Floats = bounds[1]  # No search comes close to this placeholder.
    best_value = math.inf
    best_converged = False
    for start in starts:
        params = np.concatenate((phi, start))
        value, converged = minimize_bfgs(workspace, params, bounds, _LOG_LIKELIHOOD_TOLERANCE[model], best_params)
        if value < best_value:
            best_params = params
            best_value = value
            best_converged = converged
    if not best_converged:
        raise ConvergenceError(f"The maximisation of the {model.upper()} likelihood did not converge.")
    return best_params


def _garch_starts(workspace: LikelihoodWorkspace, residuals: Floats) -> Iterator[tuple[float, ...]]:
    """Yield the promising points of the profile likelihood, best first, and then extra points if the tails are heavy.

    Run BFGS from each point before taking the next, because the kurtosis is read from the table that BFGS leaves.
    """
    values, u0, u = profile_likelihood(residuals, workspace.backcast, _PROFILE_V).T.tolist()
    starts = [(u0[k], u[k] + v, u[k] / (u[k] + v)) for k, v in enumerate(_PROFILE_V.tolist())]
    best_value = min(values)
    promising = []
    for k, value in enumerate(values):
        is_local_maximum = value <= min(values[max(k - 1, 0) : k + 2])  # The values are negative log-likelihoods.
        margin = _LOCAL_MAXIMUM_MARGIN if is_local_maximum else _OTHER_POINT_MARGIN
        if value - best_value < margin:
            promising.append(k)
    for k in sorted(promising, key=values.__getitem__):
        yield starts[k]

    # An outlier pulls the AR coefficients differently at each maximum, which a profile on fixed residuals cannot show.
    z_squared = workspace.table[RESIDUAL] ** 2 * workspace.table[PRECISION]
    kurtosis = dot(z_squared, z_squared) / len(z_squared)
    extra_count = next((count for limit, count in _EXTRA_STARTS_BY_KURTOSIS if kurtosis < limit), None)
    unused = [start for k, start in enumerate(starts) if k not in promising]
    yield from [*_fixed_starts("garch"), *unused][:extra_count]


def _fixed_starts(model: VarianceModel) -> Iterator[tuple[float, ...]]:
    """Yield the model's `STARTING_VALUES` as variance parameters, for residuals with variance 1."""
    for u, v in STARTING_VALUES[model]:
        if model == "egarch":
            yield 0, u, v, 0
        else:
            yield 1 - u - v, u + v, u / (u + v)


def _to_volatility_fit(workspace: LikelihoodWorkspace, params: Floats, model: VarianceModel) -> VolatilityFit:
    """Evaluate the likelihood at the final parameters, and convert them to u0, u, v and xi."""
    beats = workspace.table.shape[1]
    log_likelihood = -neg_log_likelihood(workspace, params) - beats * math.log(2 * math.pi) / 2
    if model == "egarch":
        u0, u, v, xi = params[-4:].tolist()
    else:
        u0, persistence, share = params[-3:].tolist()
        u = share * persistence
        v = persistence - u
        xi = 0.0
    return VolatilityFit(
        phi=params[: workspace.order],
        u0=u0,
        u=u,
        v=v,
        xi=xi,
        log_likelihood=log_likelihood,
        residuals=workspace.table[RESIDUAL],
        variances=1 / workspace.table[PRECISION],
        covariance=partial(_covariance, workspace, params, model),
    )


def _covariance(workspace: LikelihoodWorkspace, params: Floats, model: VarianceModel) -> Floats:
    """Return the robust covariance of phi and of those of u0, u, v and xi that the model has."""
    covariance = robust_covariance(workspace, workspace.order + _FREE_VARIANCE_PARAMS[model])
    if model == "garch":
        # The delta method converts from (persistence, share) to (u, v), first in the rows and then in the columns.
        persistence, share = params[-2:]
        for rows in covariance, covariance.T:
            u_row = share * rows[-2] + persistence * rows[-1]
            v_row = rows[-2] - u_row
            rows[-2:] = u_row, v_row
    return covariance
