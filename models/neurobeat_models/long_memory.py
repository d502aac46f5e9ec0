"""The local Whittle estimator of long memory.

The chapter's rule for d, which may lie above 0.5 and above 1.

The fractional difference (1 - B) ** d.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from neurobeat_models.engine import Engine
from neurobeat_models.errors import ModelError
from neurobeat_models.jit import vectorised
from neurobeat_models.series import Complexes, Floats
from neurobeat_models.settings import FitSettings

WIDEST_D = 5.0
"""The search's range on either side of 0. Only a series with next to no noise reaches it."""


@vectorised
def local_whittle(transform: Complexes) -> float:
    """The d that best fits a series' Fourier transform at these lowest frequencies above 0, by Newton's method."""
    power, logs = np.empty(len(transform)), np.empty(len(transform))
    centre = math.lgamma(len(power) + 1.0) / len(power)
    for j in range(len(power)):
        power[j] = transform[j].real * transform[j].real + transform[j].imag * transform[j].imag
        logs[j] = 2 * (math.log(j + 1.0) - centre)
    low, d, high = -WIDEST_D, 0.5, WIDEST_D
    for _ in range(60):
        total = first = second = 0.0
        for j in range(len(power)):
            weight = power[j] * math.exp(d * logs[j])
            total += weight
            first += weight * logs[j]
            second += weight * logs[j] * logs[j]
        slope = first / total
        step = slope / (second / total - slope * slope)
        if abs(step) < 1e-6:
            return d - step
        low, high = (low, d) if slope > 0 else (d, high)
        d = d - step if low < d - step < high else (low + high) / 2
    return d


class Memory(NamedTuple):
    d: float
    d_se: float
    d_vlf: float
    d_vlf_se: float
    differenced: bool


def estimate_memory(series: Floats, settings: FitSettings, engine: Engine) -> Memory:
    """Estimate d on the differences where a unit root stands, and otherwise on the series."""
    transform = rfft(series)
    vlf = _estimate(transform, len(series), settings.vlf_bandwidth, engine)
    if engine.has_unit_root(series, settings.significance):
        d, d_se = _estimate(rfft(series[1:] - series[:-1]), len(series) - 1, settings.bandwidth, engine)
        if d > settings.overdifferenced_d:
            return Memory(1 + d, d_se, *vlf, differenced=True)
    return Memory(*_estimate(transform, len(series), settings.bandwidth, engine), *vlf, differenced=False)


def _estimate(transform: Complexes, beats: int, bandwidth: float, engine: Engine) -> tuple[float, float]:
    frequencies = math.floor(beats**bandwidth + 1e-9)  # 1024 ** 0.8 is 256 however the platform rounds.
    d = engine.local_whittle(transform[1 : frequencies + 1])
    if not abs(d) < WIDEST_D - 0.01:
        raise ModelError("The intervals have next to no random variation at low frequencies, so d is undefined.")
    return d, 0.5 / math.sqrt(frequencies)


def fractional_difference(series: Floats, d: float) -> Floats:
    """Apply the filter, truncated at the start of the series. A negative d integrates."""
    transforms = rfft(_beside_weights(series, float(d), size := 2 * next_fast_len(len(series), real=True)))
    filtered: Floats = irfft(transforms[0] * transforms[1], size)[: len(series)]
    return filtered


@vectorised
def _beside_weights(series: Floats, d: float, size: int) -> Floats:
    """The series and the filter's weights as two padded rows, which one call transforms together."""
    rows = np.zeros((2, size))
    weight = 1.0
    for k in range(len(series)):
        rows[0, k], rows[1, k] = series[k], weight
        weight *= (k - d) / (k + 1)
    return rows
