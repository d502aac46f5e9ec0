"""Gives each candidate of one lead the log odds that it is a beat."""

import numpy as np

from neurobeat_models.compiling import compiled
from neurobeat_streaming.core.heart.grid import Indices, Singles

BEHIND, AHEAD = 188, 124


def new_memory() -> Singles:
    return np.zeros(1, np.float32)


@compiled
def score(signal: Singles, envelope: Singles, candidates: Indices, first: int, memory: Singles) -> Singles:
    odds = np.empty(len(candidates), np.float32)
    for k, i in enumerate(candidates):
        top, total = 0.0, 0.0
        for j in range(i - BEHIND, i + AHEAD):
            top, total = max(top, envelope[j]), total + envelope[j]
        odds[k] = min(9 * np.log(envelope[i] / (0.35 * top)), 12 * np.log(envelope[i] * 312 / (1.8 * total)))
    return odds
