"""The augmented Dickey-Fuller (ADF) test for a unit root, and the Ljung-Box test for autocorrelation."""

import math

import numpy as np
from scipy.special import chdtrc, ndtr

from neurobeat_models.autoregression import nested_aic
from neurobeat_models.jit import compiled_simd
from neurobeat_models.linalg import array_sum, correlate, dot, lagged_gram_matrix
from neurobeat_models.series import Floats

# MacKinnon (1994) approximates the lower tail of the ADF statistic by the normal distribution function of a quadratic.
# These are the coefficients of the quadratic, and the range of the statistic in which it holds.
_MACKINNON_COEFFICIENTS = (2.1659, 1.4412, 0.038269)
_MIN_ADF_STATISTIC = -18.83
_MAX_ADF_STATISTIC = -1.61


def has_unit_root(series: Floats, significance: float) -> bool:
    """Return whether the ADF test fails to reject a unit root at this significance level."""
    statistic = min(max(adf_statistic(series), _MIN_ADF_STATISTIC), _MAX_ADF_STATISTIC)
    constant, linear, quadratic = _MACKINNON_COEFFICIENTS
    p_value = ndtr(constant + linear * statistic + quadratic * statistic**2)
    return bool(p_value > significance)


def adf_statistic(series: Floats) -> float:
    """Return the ADF statistic of a regression with a constant, with the number of lags k selected by AIC.

    With the differences dx[t] = x[t] - x[t-1], it is the t statistic of gamma in

        dx[t] = c + gamma x[t-1] + b[1] dx[t-1] + ... + b[k] dx[t-k] + e[t]
    """
    max_lags = math.ceil(12 * (len(series) / 100) ** 0.25)
    aic = nested_aic(_adf_gram_matrix(series, max_lags, 1), len(series) - 1 - max_lags)
    lags = int(aic[2:].argmin())  # The constant and the level x[t-1] are always included.

    # With the level as the last regressor, its t statistic can be read from the last row of the Cholesky factor.
    observations = len(series) - 1 - lags
    factor = _adf_gram_matrix(series, lags, lags + 1)
    nested_aic(factor, observations)  # This factorises the matrix in place.
    return float(factor[-1, -2] / factor[-1, -1]) * math.sqrt(observations - lags - 2)


def ljung_box(series: Floats, degrees_of_freedom: int, fitted_parameters: int) -> float:
    """Return the p-value of the Ljung-Box test that a series is uncorrelated.

    The test uses the autocorrelations r[k] at `degrees_of_freedom + fitted_parameters` lags:

        Q = n (n + 2) sum(r[k]^2 / (n - k))
    """
    statistic = _ljung_box_statistic(series, int(degrees_of_freedom + fitted_parameters))
    return float(chdtrc(degrees_of_freedom, statistic))


@compiled_simd
def autocorrelations(series: Floats, lags: int) -> Floats:
    """Return the sample autocorrelation function (ACF) at lags 0 to `lags`."""
    padded = np.zeros(lags + len(series))
    mean = array_sum(series) / len(series)
    centred = padded[lags:]
    acf = np.empty(lags + 1)
    for t in range(len(series)):
        centred[t] = series[t] - mean
    correlate(centred, padded, acf)
    for lag in range(lags, -1, -1):
        acf[lag] /= acf[0]
    return acf


@compiled_simd
def _adf_gram_matrix(series: Floats, lags: int, level_index: int) -> Floats:
    """Return the inner products of the variables of the ADF regression, in the lower triangle.

    Their order is the constant, the lagged differences, and the response dx[t]. The level x[t-1] is inserted among
    them at `level_index`.
    """
    differences = np.empty(len(series) - 1)
    for t in range(len(differences)):
        differences[t] = series[t + 1] - series[t]
    level = series[lags:-1]
    difference_gram = lagged_gram_matrix(differences, lags)
    level_products = np.empty(lags + 1)
    correlate(level, differences, level_products)

    gram = np.empty((lags + 3, lags + 3))
    gram[0, 0] = len(level)
    gram[level_index, level_index] = dot(level, level)
    gram[level_index, 0] = array_sum(level)
    for i in range(lags + 1):
        # Lag 0 is the response, which comes last. The lags from `level_index` on move by one place.
        row = i + (i >= level_index) if i else lags + 2
        gram[row, 0] = series[-1 - i] - series[lags - i]  # The sum of the differences telescopes.
        gram[row, level_index] = gram[level_index, row] = level_products[i]
        for j in range(lags + 1):
            column = j + (j >= level_index) if j else lags + 2
            gram[row, column] = difference_gram[i, j]
    return gram


@compiled_simd
def _ljung_box_statistic(series: Floats, lags: int) -> float:
    acf = autocorrelations(series, lags)
    n = len(series)
    weighted_sum = 0.0
    for lag in range(1, lags + 1):
        weighted_sum += acf[lag] * acf[lag] / (n - lag)
    return n * (n + 2) * weighted_sum
