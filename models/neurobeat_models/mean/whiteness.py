"""Autocorrelations, and the Ljung-Box test that they are all zero."""

import numpy as np
from scipy.special import chdtrc

from neurobeat_models.compiling import vectorised
from neurobeat_models.numerics.products import correlate, total
from neurobeat_models.series import Floats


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
