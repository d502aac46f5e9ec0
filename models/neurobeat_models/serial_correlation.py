"""Significance tests for a slope and for a shift in level that allow for serial correlation.

They use generalised least squares (GLS) with errors that are an AR(1) process plus white noise:

    y[t] = a + b x[t] + s[t] + w[t],   s[t] = rho s[t-1] + e[t]
"""

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_models.series import Floats

# The grid of error models. Each has an AR(1) coefficient rho, and the share of the error variance that belongs to s.
_RHO, _AR_SHARE = (
    grid.ravel() for grid in np.meshgrid([0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.85, 0.9], [0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1])
)
# An error model is plausible if its log-likelihood is within this margin of the best. It is half of the 90% point of
# chi-square with two degrees of freedom. Simulation shows that this is enough to keep the significance level.
_LOG_LIKELIHOOD_MARGIN = 2.3
_MIN_OBSERVATIONS = 3
_MIN_RESIDUAL_SUM_OF_SQUARES = 1e-12


def slope_p_value(x: ArrayLike, y: ArrayLike) -> float:
    """Return the two-sided p-value of the slope of y on x, with autocorrelated errors. It is 1 if either is constant.

    A short series says little about its own autocorrelation, and a test that plugs in an estimate rejects far too
    often. The result is therefore the largest GLS p-value among all the error models that are plausible.
    """
    from scipy import stats

    pair = np.array([x, y], np.float64)
    observations = pair.shape[1]
    if observations < _MIN_OBSERVATIONS or not np.ptp(pair, axis=1).all():
        return 1.0
    t_statistics, log_likelihoods = _fit_gls(*stats.zscore(pair, axis=1))
    plausible = log_likelihoods >= log_likelihoods.max() - _LOG_LIKELIHOOD_MARGIN
    smallest_t = np.abs(t_statistics[plausible]).min()
    return float(2 * stats.t.sf(smallest_t, observations - 2))


def shift_p_value(before: ArrayLike, after: ArrayLike) -> float:
    """Return the two-sided p-value of a shift in level between two consecutive series.

    It is the larger of two p-values. The GLS test of a step allows for autocorrelation. The Mann-Whitney test, or
    Fisher's exact test for booleans, allows for values that are far from Gaussian.
    """
    from scipy import stats

    groups = np.asarray(before), np.asarray(after)
    if all(group.dtype == bool for group in groups):
        nonparametric_p = stats.fisher_exact([[group.sum(), (~group).sum()] for group in groups]).pvalue
    else:
        nonparametric_p = stats.mannwhitneyu(*groups).pvalue
    step = np.repeat([0, 1], [len(group) for group in groups])
    gls_p = slope_p_value(step, np.concatenate(groups))
    return float(np.fmax(nonparametric_p, gls_p))


def _fit_gls(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the t statistic of the slope and the restricted (REML) log-likelihood, for each error model."""
    degrees_of_freedom = len(x) - 2
    (constant, x, y), log_determinant = _whiten(np.array([np.ones(len(x)), x, y]))

    # Remove the intercept from x and y, and then regress one on the other.
    constant_norm = np.vecdot(constant, constant)
    x = x - constant * (np.vecdot(constant, x) / constant_norm)[:, None]
    y = y - constant * (np.vecdot(constant, y) / constant_norm)[:, None]
    sxx = np.vecdot(x, x)
    sxy = np.vecdot(x, y)
    rss = np.maximum(np.vecdot(y, y) - sxy**2 / sxx, _MIN_RESIDUAL_SUM_OF_SQUARES)

    t_statistics = sxy / np.sqrt(sxx * rss / degrees_of_freedom)
    log_likelihoods = -(log_determinant + np.log(constant_norm * sxx) + degrees_of_freedom * np.log(rss)) / 2
    return t_statistics, log_likelihoods


def _whiten(series: Floats) -> tuple[Floats, Floats]:
    """Whiten each row of `series` under each error model, with a Kalman filter.

    Return the standardised innovations, indexed by row, error model and time, and the log determinant of each error
    model's covariance matrix.
    """
    whitened = np.empty((len(series), len(_AR_SHARE), series.shape[1]))
    state = np.zeros(whitened.shape[:2])
    state_variance = _AR_SHARE
    log_determinant = np.zeros(len(_AR_SHARE))
    for t, observations in enumerate(series.T):
        innovation = observations[:, None] - state
        innovation_variance = state_variance + 1 - _AR_SHARE
        whitened[:, :, t] = innovation / np.sqrt(innovation_variance)
        log_determinant += np.log(innovation_variance)
        gain = state_variance / innovation_variance
        state = _RHO * (state + gain * innovation)
        state_variance = _AR_SHARE + _RHO**2 * (state_variance * (1 - gain) - _AR_SHARE)
    return whitened, log_determinant
