"""Looks for a pacemaker's spike at the start of each beat."""

import numpy as np

from neurobeat_streaming.core.heart.grid import SPIKE, Codes, Indices, Mask, Singles
from neurobeat_streaming.core.heart.kernels import inner, kernel

BEFORE, AFTER, PAD = 32, 8, 10
# The curvature of a peak at one sample over that at two. The grid's filter gives 0.47 for a pure spike.
NARROW, NARROWEST = 0.405, 0.45


@kernel
def follow_spikes(signal: Singles, flags: Codes, beats: Indices) -> Mask:
    paced = np.zeros(len(beats), np.bool_)
    for k in range(len(beats)):
        for lead in range(len(signal)):
            paced[k] |= _follows_spike(signal[lead, beats[k] - BEFORE - PAD :])
            for i in range(beats[k] - BEFORE, beats[k] + AFTER):
                paced[k] |= flags[lead, np.uint64(i)] & SPIKE > 0
    return paced


@inner
def _follows_spike(x: Singles) -> bool:
    """A spike that the recorder has blurred is still narrow, rises out of quiet, and has the complex to come."""
    at, sharpest = PAD, 0.0
    for i in range(PAD, PAD + BEFORE + AFTER):
        curvature = abs(2 * x[i] - x[i - 1] - x[i + 1])
        if curvature > sharpest:
            at, sharpest = i, curvature
    wider = abs(2 * x[at] - x[at - 2] - x[at + 2])
    if sharpest <= NARROW * wider:
        return False
    own, earlier, later = 0.0, 0.0, 0.0
    for lag in range(-8, 20):
        slope = abs(x[at + lag + 1] - x[at + lag - 1])
        earlier += slope * (lag < -3) / 5
        own += slope * (abs(lag) <= 2) / 5
        later += slope * (lag >= 9) / 11
    stands_apart = sharpest > NARROWEST * wider and at <= PAD + BEFORE - 4
    return earlier < 0.15 * own and (later > 0.2 * own or stands_apart)
