"""Finds pacing spikes at a lead's own rate, before filtering spreads them into something like a QRS complex."""

import math

import numpy as np

from neurobeat_streaming.core.heart.grid import GRID_HZ, SPIKE, Codes, Singles
from neurobeat_streaming.core.heart.kernels import inner, kernel

LOWEST_RATE_HZ = 200  # Below this a QRS complex can be as narrow as a spike.
WIDEST_S = 0.006
QUIET_S = 0.04
STANDS_OUT = 12.0
KEPT_SHARE = 0.08  # Not 0: in some leads the spike is all there is of a beat.


def look_ahead(rate_hz: float) -> int:
    return math.ceil(WIDEST_S * rate_hz) + math.ceil(rate_hz / GRID_HZ) + 2


@kernel
def shrink_spikes(signal: Singles, flags: Codes, first: int, stop: int, rate_hz: float) -> None:
    """A spike leaves a quiet line within one sample, and is back on it within a few ms."""
    if rate_hz < LOWEST_RATE_HZ:
        return
    x, sudden = signal[first - 6 :], np.empty(stop - first, np.bool_)
    for i in range(len(sudden)):  # A first sieve, in a loop plain enough for SIMD.
        unrest = np.float32(0)
        for j in range(5):
            unrest += abs(x[i + j + 1] - x[i + j])
        sudden[i] = abs(x[i + 6] - x[i + 5]) > unrest + unrest
    for i in range(len(sudden)):
        if sudden[i]:
            _shrink_if_spike(signal, flags, first + i, rate_hz)


@inner
def _shrink_if_spike(x: Singles, flags: Codes, start: int, rate_hz: float) -> None:
    quiet, unrest, height = int(QUIET_S * rate_hz), 0.0, 0.0
    for i in range(start - quiet, start):
        unrest += abs(x[i] - x[i - 1]) / quiet
    line = x[start - 1]
    for end in range(start + 1, start + math.ceil(WIDEST_S * rate_hz) + 1):
        height = max(height, abs(x[end - 1] - line))
        if height > STANDS_OUT * unrest and abs(x[end] - line) + abs(x[end + 1] - x[end]) < 0.25 * height:
            for i in range(start, end):
                x[i] = line + KEPT_SHARE * (x[i] - line)
            for i in range(start, start + int(rate_hz / GRID_HZ) + 1):
                flags[i] |= SPIKE
            return
