"""The augmented Dickey-Fuller test with a constant.

Autocorrelations, and the Ljung-Box test that they are all zero.
"""

import math

import numpy as np
from scipy.special import chdtrc, ndtr

from neurobeat_models.autoregression import nested_aic
from neurobeat_models.jit import vectorised
from neurobeat_models.linalg import correlate, dot, lagged_products, total
from neurobeat_models.series import Floats


def has_unit_root(series: Floats, significance: float) -> bool:
    """Whether a unit root stands."""
    # MacKinnon's (1994) curve for the lower tail, within the range where it holds.
    statistic = min(max(dickey_fuller(series), -18.83), -1.61)
    return bool(ndtr(2.1659 + 1.4412 * statistic + 0.038269 * statistic**2) > significance)


def dickey_fuller(series: Floats) -> float:
    """The test's t statistic, with the number of lags chosen by AIC."""
    most = math.ceil(12 * (len(series) / 100) ** 0.25)
    lags = int(nested_aic(_products(series, most, 1), len(series) - 1 - most)[2:].argmin())
    observations = len(series) - 1 - lags
    factor = _products(series, lags, lags + 1)
    nested_aic(factor, observations)
    return float(factor[-1, -2] / factor[-1, -1]) * math.sqrt(observations - lags - 2)


@vectorised
def _products(series: Floats, lags: int, level_at: int) -> Floats:
    """Inner products of a constant, the lagged steps with the level put among them, and last the step itself."""
    steps = np.empty(len(series) - 1)
    for t in range(len(steps)):
        steps[t] = series[t + 1] - series[t]
    level = series[lags:-1]
    among_steps, with_level = lagged_products(steps, lags), np.empty(lags + 1)
    correlate(level, steps, with_level)

    products = np.empty((lags + 3, lags + 3))
    products[0, 0] = len(level)
    products[level_at, level_at] = dot(level, level)
    products[level_at, 0] = total(level)
    for i in range(lags + 1):
        row = i + (i >= level_at) if i else lags + 2
        products[row, 0] = series[-1 - i] - series[lags - i]
        products[row, level_at] = products[level_at, row] = with_level[i]
        for j in range(lags + 1):
            products[row, j + (j >= level_at) if j else lags + 2] = among_steps[i, j]
    return products


def ljung_box(series: Floats, lags: int, fitted: int) -> float:
    """The p-value with `lags` degrees of freedom, from as many more lags as parameters were `fitted`."""
    return float(chdtrc(lags, _statistic(series, int(lags + fitted))))


@vectorised
def autocorrelations(series: Floats, lags: int) -> Floats:
    """Sample autocorrelations at lags 0 to `lags`."""
    padded, mean = np.zeros(lags + len(series)), total(series) / len(series)
    centred, correlations = padded[lags:], np.empty(lags + 1)
    for t in range(len(series)):
        centred[t] = series[t] - mean
    correlate(centred, padded, correlations)
    for lag in range(lags, -1, -1):
        correlations[lag] /= correlations[0]
    return correlations


@vectorised
def _statistic(series: Floats, lags: int) -> float:
    correlations, count, weighted = autocorrelations(series, lags), len(series), 0.0
    for lag in range(1, lags + 1):
        weighted += correlations[lag] * correlations[lag] / (count - lag)
    return count * (count + 2) * weighted
