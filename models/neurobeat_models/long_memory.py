"""Long memory: the local Whittle estimator of d, and the fractional difference (1 - B)^d.

A series with long memory d has a spectral density that is proportional to f^(-2d) near the frequency f = 0.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from neurobeat_models.engine import Engine
from neurobeat_models.errors import ModelError
from neurobeat_models.jit import compiled_simd
from neurobeat_models.series import Complexes, Floats
from neurobeat_models.settings import FitSettings

# The search for d covers -MAX_ABS_D to MAX_ABS_D. Only a series with almost no noise reaches these bounds.
MAX_ABS_D = 5.0
_BOUND_MARGIN = 0.01
_MAX_NEWTON_ITERATIONS = 60
_NEWTON_TOLERANCE = 1e-6


class LongMemory(NamedTuple):
    """The two local Whittle estimates of d, with their standard errors."""

    d: float
    d_se: float
    d_vlf: float  # From the very low frequencies (VLF) only.
    d_vlf_se: float
    differenced: bool  # Whether `d` was estimated from the differenced series.


def estimate_long_memory(series: Floats, settings: FitSettings, engine: Engine) -> LongMemory:
    """Estimate d by the rule of Almeida et al. (2017), which allows values above 0.5 and above 1.

    If the ADF test does not reject a unit root, d is 1 plus the d of the differenced series. If it does, or if that
    series is overdifferenced, d is estimated from the original series.
    """
    transform = rfft(series)
    d_vlf, d_vlf_se = _estimate_d(transform, len(series), settings.vlf_bandwidth, engine)
    if engine.has_unit_root(series, settings.significance):
        differences = series[1:] - series[:-1]
        d, d_se = _estimate_d(rfft(differences), len(differences), settings.bandwidth, engine)
        if d > settings.overdifferenced_d:
            return LongMemory(1 + d, d_se, d_vlf, d_vlf_se, differenced=True)
    d, d_se = _estimate_d(transform, len(series), settings.bandwidth, engine)
    return LongMemory(d, d_se, d_vlf, d_vlf_se, differenced=False)


@compiled_simd
def local_whittle(transform: Complexes) -> float:
    """Return the local Whittle estimate of d, given the Fourier transform at the lowest m frequencies above 0.

    With the periodogram I[j] for j = 1 to m, the estimate minimises

        R(d) = log(mean(j^(2d) I[j])) - 2d mean(log j)

    R is convex. It is minimised by Newton's method, with bisection whenever a step would leave the bracket.
    """
    periodogram = np.empty(len(transform))
    log_weights = np.empty(len(transform))  # 2 (log j - mean(log j))
    mean_log_j = math.lgamma(len(periodogram) + 1.0) / len(periodogram)
    for j in range(len(periodogram)):
        periodogram[j] = transform[j].real * transform[j].real + transform[j].imag * transform[j].imag
        log_weights[j] = 2 * (math.log(j + 1.0) - mean_log_j)

    low, d, high = -MAX_ABS_D, 0.5, MAX_ABS_D
    for _ in range(_MAX_NEWTON_ITERATIONS):
        total = first_moment = second_moment = 0.0
        for j in range(len(periodogram)):
            term = periodogram[j] * math.exp(d * log_weights[j])
            total += term
            first_moment += term * log_weights[j]
            second_moment += term * log_weights[j] * log_weights[j]
        gradient = first_moment / total
        hessian = second_moment / total - gradient * gradient
        step = gradient / hessian
        if abs(step) < _NEWTON_TOLERANCE:
            return d - step
        low, high = (low, d) if gradient > 0 else (d, high)
        d = d - step if low < d - step < high else (low + high) / 2
    return d


def fractional_difference(series: Floats, d: float) -> Floats:
    """Apply the filter (1 - B)^d by FFT convolution, truncated at the start of the series. A negative d integrates."""
    fft_size = 2 * next_fast_len(len(series), real=True)
    transforms = rfft(_stack_series_and_filter(series, float(d), fft_size))
    filtered: Floats = irfft(transforms[0] * transforms[1], fft_size)[: len(series)]
    return filtered


def _estimate_d(transform: Complexes, beats: int, bandwidth: float, engine: Engine) -> tuple[float, float]:
    """Return the local Whittle estimate from the lowest beats ** bandwidth frequencies, and its standard error."""
    frequency_count = math.floor(beats**bandwidth + 1e-9)  # 1024 ** 0.8 must give 256 however the platform rounds.
    d = engine.local_whittle(transform[1 : frequency_count + 1])
    if not abs(d) < MAX_ABS_D - _BOUND_MARGIN:
        raise ModelError("The intervals have next to no random variation at low frequencies, so d is undefined.")
    return d, 0.5 / math.sqrt(frequency_count)


@compiled_simd
def _stack_series_and_filter(series: Floats, d: float, fft_size: int) -> Floats:
    """Return the series and the coefficients of (1 - B)^d as two zero-padded rows, for one FFT call to transform."""
    rows = np.zeros((2, fft_size))
    coefficient = 1.0
    for k in range(len(series)):
        rows[0, k], rows[1, k] = series[k], coefficient
        coefficient *= (k - d) / (k + 1)
    return rows
