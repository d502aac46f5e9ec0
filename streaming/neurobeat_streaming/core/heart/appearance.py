"""Describes a candidate by the signal around it alone, free of unit and polarity."""

import numpy as np

from neurobeat_streaming.core.heart.grid import Indices, Singles
from neurobeat_streaming.core.heart.kernels import kernel

SLOPES, LEVELS, NEIGHBOURS = 32, 24, 40
FEATURES = SLOPES + LEVELS + NEIGHBOURS
BEHIND, AHEAD = 196, 124


@kernel
def describe(signal: Singles, envelope: Singles, candidates: Indices) -> Singles:
    """Slopes over 0.26 s, levels over 1 s, and the envelope over 2.6 s, all against the candidate's own envelope."""
    features = np.empty((len(candidates), FEATURES), np.float32)
    one = np.float32(1)
    for k in range(len(candidates)):
        i = candidates[k]
        near, wide, around = signal[i - SLOPES // 2 :], signal[i - 5 * LEVELS // 2 :], envelope[i - BEHIND :]
        baseline = (signal[i - 16] + signal[i - 12] + signal[i + 12] + signal[i + 16]) / np.float32(4)
        size = envelope[i] if signal[i - 2] + signal[i] + signal[i + 2] > 3 * baseline else -envelope[i]
        for j in range(SLOPES):
            features[k, j] = np.float32(4) * (near[j + 1] - near[j]) / size
        for j in range(LEVELS):
            features[k, SLOPES + j] = (wide[5 * j + 1] + wide[5 * j + 4] - baseline - baseline) / size
        for j in range(SLOPES + LEVELS):
            features[k, j] *= np.float32(2) / (one + abs(features[k, j]))
        for j in range(NEIGHBOURS):
            height = max(around[8 * j + 2], around[8 * j + 6])
            features[k, SLOPES + LEVELS + j] = np.float32(2) * (height - envelope[i]) / (height + envelope[i])
    return features
