"""The local Whittle estimator of long memory."""

import math

import numpy as np
from scipy.fft import rfft

from neurobeat_models.compiling import vectorised
from neurobeat_models.series import Floats

WIDEST_D = 5.0
"""The search's range on either side of 0. Only a series with next to no noise reaches it."""


def periodogram(series: Floats) -> Floats:
    """Power at the Fourier frequencies above 0, up to a factor."""
    transform = rfft(series)[1:]
    power: Floats = transform.real**2 + transform.imag**2
    return power


@vectorised
def local_whittle(power: Floats) -> float:
    """The d that fits these lowest periodogram ordinates best, by Newton's method within a bracket."""
    logs = np.empty(len(power))
    centre = math.lgamma(len(power) + 1.0) / len(power)
    for j in range(len(power)):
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
