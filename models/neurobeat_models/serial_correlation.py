"""Tests on values that follow one another in time, and so resemble their neighbours."""

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_models.series import Floats

# The errors are a drift, which is AR(1), plus white noise: its autocorrelation, and its share of the variance.
_PERSISTENCES, _SHARES = (
    grid.ravel() for grid in np.meshgrid([0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.85, 0.9], [0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1])
)
# Half of chi-square's 90% point at two degrees of freedom. Simulation shows that this is enough to hold the level.
_PLAUSIBLE_LOG_LIKELIHOOD = 2.3


def slope_p(x: ArrayLike, y: ArrayLike) -> float:
    """The two-sided p-value of the slope of y on x, with errors that drift. It is 1 if either is constant.

    A short series says little about its own autocorrelation, and plugging in an estimate rejects far too often. So this
    is the largest p-value of generalised least squares over every drift that the residuals leave plausible.
    """
    from scipy import stats

    pair = np.array([x, y], np.float64)
    if pair.shape[1] < 3 or not np.ptp(pair, axis=1).all():
        return 1.0
    t, log_likelihood = _regressions(*stats.zscore(pair, axis=1))
    plausible = log_likelihood >= log_likelihood.max() - _PLAUSIBLE_LOG_LIKELIHOOD
    return float(2 * stats.t.sf(np.abs(t[plausible]).min(), pair.shape[1] - 2))


def shift_p(before: ArrayLike, after: ArrayLike) -> float:
    """The two-sided p-value of a change in level: the larger of `slope_p` and that of an exact or rank test.

    The one allows for autocorrelation, and the other for values that are far from Gaussian.
    """
    from scipy import stats

    sides = np.asarray(before), np.asarray(after)
    if all(side.dtype == bool for side in sides):
        plain = stats.fisher_exact([[side.sum(), (~side).sum()] for side in sides]).pvalue
    else:
        plain = stats.mannwhitneyu(*sides).pvalue
    return float(np.fmax(plain, slope_p(np.repeat([0, 1], [len(side) for side in sides]), np.concatenate(sides))))


def _regressions(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The slope's t and the restricted log likelihood, under each drift."""
    (one, x, y), log_determinant = _whitened(np.array([np.ones(len(x)), x, y]))
    freedom, level = x.shape[1] - 2, np.vecdot(one, one)
    x, y = (values - one * (np.vecdot(one, values) / level)[:, None] for values in (x, y))
    spread, joint = np.vecdot(x, x), np.vecdot(x, y)
    left = np.maximum(np.vecdot(y, y) - joint**2 / spread, 1e-12)
    log_likelihood = -(log_determinant + np.log(level * spread) + freedom * np.log(left)) / 2
    return joint / np.sqrt(spread * left / freedom), log_likelihood


def _whitened(series: Floats) -> tuple[Floats, Floats]:
    """Kalman's standardised innovations, by series, drift and time, and the log determinant of each covariance."""
    white = np.empty((len(series), len(_SHARES), series.shape[1]))
    drift, doubt, log_determinant = np.zeros(white.shape[:2]), _SHARES, np.zeros(len(_SHARES))
    for time, values in enumerate(series.T):
        surprise, variance = values[:, None] - drift, doubt + 1 - _SHARES
        white[:, :, time] = surprise / np.sqrt(variance)
        log_determinant += np.log(variance)
        drift = _PERSISTENCES * (drift + doubt / variance * surprise)
        doubt = _SHARES + _PERSISTENCES**2 * (doubt * (1 - doubt / variance) - _SHARES)
    return white, log_determinant
