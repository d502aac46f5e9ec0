"""The local Whittle estimator of long memory."""

import math

import numpy as np

from neurobeat_models.compiling import vectorised
from neurobeat_models.series import Complexes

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
