"""Finds pacing spikes at a lead's own rate, before filtering spreads them into something like a QRS complex."""

import math

from neurobeat_models.compiling import compiled
from neurobeat_streaming.core.heart.grid import GRID_HZ, SPIKE, Codes, Singles

LOWEST_RATE_HZ = 200  # Below this a QRS complex can be as narrow as a spike.
WIDEST_S = 0.006
QUIET_S = 0.04
STANDS_OUT = 12.0
KEPT_SHARE = 0.08  # Not 0: in some leads the spike is all there is of a beat.


def look_ahead(rate_hz: float) -> int:
    return math.ceil(WIDEST_S * rate_hz) + math.ceil(rate_hz / GRID_HZ) + 2


@compiled
def shrink_spikes(signal: Singles, flags: Codes, first: int, stop: int, rate_hz: float) -> None:
    """A spike leaves a quiet line within one sample, and is back on it within a few ms."""
    if rate_hz < LOWEST_RATE_HZ:
        return
    widest, quiet = math.ceil(WIDEST_S * rate_hz), int(QUIET_S * rate_hz)
    x, marks = signal[first - quiet - 1 :], flags[first - quiet - 1 :]
    for n in range(stop - first):
        i = n + quiet + 1
        jump = abs(x[i] - x[i - 1])
        if jump <= 3 * (abs(x[i - 1] - x[i - 2]) + abs(x[i - 2] - x[i - 3]) + abs(x[i - 3] - x[i - 4])):
            continue
        unrest, height = 0.0, 0.0
        for j in range(i - quiet, i):
            unrest += abs(x[j] - x[j - 1]) / quiet
        for end in range(i + 1, i + widest + 1):
            height = max(height, abs(x[end - 1] - x[i - 1]))
            if height > STANDS_OUT * unrest and abs(x[end] - x[i - 1]) + abs(x[end + 1] - x[end]) < 0.25 * height:
                for j in range(i, end):
                    x[j] = x[i - 1] + KEPT_SHARE * (x[j] - x[i - 1])
                for j in range(i, i + int(rate_hz / GRID_HZ) + 1):
                    marks[j] |= SPIKE
                break
