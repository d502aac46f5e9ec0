"""Finds every burst of slope in a lead that could be a QRS complex."""

import numpy as np

from neurobeat_streaming.core.heart.grid import ABSENT, STILL, Codes, Indices, Singles
from neurobeat_streaming.core.heart.kernels import inner, kernel

SMOOTHING = np.asarray(np.hanning(13)[1:-1] / 6, np.float32)
EDGE = 7  # The envelope is not known this close to either end.
APART = 5
DWARFED = 8.0


@kernel
def slope_envelope(signal: Singles) -> Singles:
    """The root mean square of the slope over about 90 ms, a row for each lead."""
    envelope = np.zeros(signal.shape, np.float32)
    power = np.empty(signal.shape[1], np.float32)
    for lead in range(len(signal)):
        x, out = signal[lead], envelope[lead, EDGE:]
        for i in range(len(x) - 4):
            slope = np.float32(2) * (x[i + 3] - x[i + 1]) + (x[i + 4] - x[i])
            power[i] = slope * slope
        for i in range(len(x) - 2 * EDGE):
            total = np.float32(0)
            for tap in range(11):
                total += SMOOTHING[tap] * power[i + tap]
            out[i] = np.sqrt(total)
    return envelope


@kernel
def find_candidates(envelope: Singles, flags: Codes, first: int, stop: int) -> Indices:
    found = np.empty(max(stop - first, 0) // APART + 1, np.int64)
    count = 0
    for i in range(first, stop):
        height = envelope[i]
        if (height > envelope[i - 1]) & (height >= envelope[i + 1]):
            # Where a lead ends it drops to 0, which is no beat.
            highest = not (flags[i] & (ABSENT | STILL) or flags[i + 3] & ABSENT)
            for lag in range(2, APART + 1):
                highest &= (height > envelope[i - lag]) & (height >= envelope[i + lag])
            found[count] = i
            count += highest and not _is_dwarfed(envelope, i)
    return found[:count]


@inner
def _is_dwarfed(envelope: Singles, i: int) -> bool:
    """Far higher bursts within a second on both sides. That spares the networks half of their work."""
    before, after, limit = False, False, np.float32(DWARFED) * envelope[i]
    for lag in range(4, 124, 4):
        before |= envelope[np.uint64(i - lag)] > limit
        after |= envelope[np.uint64(i + lag)] > limit
    return before and after
