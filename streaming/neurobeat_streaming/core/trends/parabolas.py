"""Parabolas of PRx against CPP, over every window of 2 to 8 h that ends at one step."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.trends.correlation import WINDOW_STEPS

BIN_MMHG, _LOWEST_MMHG, _BINS = 5.0, 40.0, 16
CENTRES_MMHG = _LOWEST_MMHG + BIN_MMHG * (np.arange(_BINS) + 0.5)
BLOCK_STEPS, FEWEST_BLOCKS, _MOST_BLOCKS = 60, 12, 48
HISTORY_STEPS = BLOCK_STEPS * _MOST_BLOCKS
# A step is kept in three bytes: its bin, and its Fisher-transformed PRx in units of 1e-4.
_OUTSIDE, _EMPTY = _BINS, _BINS + 1
_Z_UNIT = 1e-4
_LARGEST_PRX = 0.99

_SMALLEST_SHARE, _SMALLEST_SPAN, _SMALLEST_R2 = 0.03, 0.2, 0.2
_FEWEST_BINS = 4  # A parabola passes through any three points.
_SMALLEST_T = 4.0

_KEYS = np.arange(HISTORY_STEPS) // BLOCK_STEPS * (_EMPTY + 1)
_MIDDLE_MMHG = float(CENTRES_MMHG.mean())
_POWERS = np.vander(CENTRES_MMHG - _MIDDLE_MMHG, 3)
_PRODUCTS = (_POWERS[:, :, None] * _POWERS[:, None, :]).reshape(_BINS, 9)

REASONS = (
    "Under 2 h of CPP and PRx.",
    "CPP has stayed in too narrow a range, or outside 40 to 120 mmHg.",
    "PRx changes too little with CPP.",
    "PRx has no minimum inside the range of CPP seen.",
    "The dip in PRx is no deeper than chance.",
)


@dataclass(frozen=True)
class History:
    """The last 8 h, newest step first."""

    bins: NDArray[np.uint8]
    z: NDArray[np.int16]

    @classmethod
    def empty(cls, steps: int = HISTORY_STEPS) -> "History":
        return cls(np.full(steps, _EMPTY, np.uint8), np.zeros(steps, np.int16))

    @classmethod
    def of(cls, cpp: Floats, prx: Floats) -> "History":
        bins = np.floor((cpp - _LOWEST_MMHG) / BIN_MMHG)
        z = np.arctanh(np.clip(prx, -_LARGEST_PRX, _LARGEST_PRX))
        return cls(
            np.where((bins >= 0) & (bins < _BINS), bins, _OUTSIDE).astype(np.uint8),
            np.rint(z / _Z_UNIT).astype(np.int16),
        )


@dataclass(frozen=True)
class Windows:
    """Window x bin, shortest window first. `scatter` is the sum of squares of z about the bin's mean."""

    blocks: NDArray[np.int64]
    counts: Floats
    shares: Floats
    mean_z: Floats
    scatter: Floats

    @property
    def used(self) -> NDArray[np.bool_]:
        return self.shares >= _SMALLEST_SHARE


@dataclass(frozen=True)
class Optimum:
    """z = floor_z + curvature (CPP - cpp_mmhg)^2, averaged over the windows that passed, up to row `longest`."""

    cpp_mmhg: float
    floor_z: float
    curvature: float
    longest: int


def windows_of(history: History) -> Windows:
    keys, z = _KEYS + history.bins, history.z * _Z_UNIT
    sums = np.array([np.bincount(keys, weights, _MOST_BLOCKS * (_EMPTY + 1)) for weights in (None, z, z * z)])
    by_block = sums.reshape(3, _MOST_BLOCKS, -1)[:, :, :_EMPTY]
    # A window whose oldest block is empty only repeats a shorter one.
    oldest = np.flatnonzero(by_block[0, FEWEST_BLOCKS - 1 :].any(axis=1)) + FEWEST_BLOCKS - 1
    totals = by_block.cumsum(axis=1)[:, oldest]
    counts, sum_z, squares = totals[:, :, :_BINS]
    mean_z = sum_z / np.maximum(counts, 1)
    return Windows(oldest + 1, counts, counts / totals[0].sum(axis=1, keepdims=True), mean_z, squares - sum_z * mean_z)


def optimum_of(windows: Windows) -> Optimum | str:
    """The optimum, or why even the best window gives none."""
    used = windows.used
    is_wide = (used.sum(axis=1) >= _FEWEST_BINS) & ((windows.shares * used).sum(axis=1) >= 0.5)
    if not is_wide.any():
        return REASONS[bool(len(used))]
    prx = np.tanh(windows.mean_z)
    spans = prx.max(axis=1, where=used, initial=-1) - prx.min(axis=1, where=used, initial=1)
    rows = np.flatnonzero(is_wide & (spans >= _SMALLEST_SPAN))
    return _fitted(windows, rows) if len(rows) else REASONS[2]


def _fitted(windows: Windows, rows: NDArray[np.int64]) -> Optimum | str:
    used, mean_z = windows.used[rows], windows.mean_z[rows]
    weights = windows.counts[rows] * used
    inverses = np.linalg.inv((weights @ _PRODUCTS).reshape(-1, 3, 3))
    coefficients = (inverses * ((weights * mean_z) @ _POWERS)[:, None]).sum(axis=2)
    curvatures, slopes, constants = coefficients.T
    offsets = -slopes / (2 * np.where(curvatures > 0, curvatures, np.nan))
    is_inside = (used & (_POWERS[:, 1] < offsets[:, None])).any(axis=1) & (
        used & (_POWERS[:, 1] > offsets[:, None])
    ).any(axis=1)
    if not is_inside.any():
        return REASONS[3]
    steps = weights.sum(axis=1)
    misfits = (weights * (mean_z - coefficients @ _POWERS.T) ** 2).sum(axis=1)
    r2 = 1 - misfits / ((weights * mean_z**2).sum(axis=1) - (weights * mean_z).sum(axis=1) ** 2 / steps)
    # Each PRx shares its data with its neighbours, so 30 of them are worth one, and a few bins fit a U by chance.
    spare = steps / WINDOW_STEPS - 3
    noise = (misfits + (windows.scatter[rows] * used).sum(axis=1)) * inverses[:, 0, 0]
    is_clear = (spare > 0) & (curvatures**2 * spare >= _SMALLEST_T**2 * noise)
    passed = np.flatnonzero(is_inside & is_clear & (r2 >= _SMALLEST_R2))
    if not len(passed):
        return REASONS[4]
    vertices = np.array([offsets + _MIDDLE_MMHG, constants + slopes * offsets / 2, curvatures])[:, passed]
    cpp_mmhg, floor_z, curvature = (vertices @ r2[passed] / r2[passed].sum()).tolist()
    return Optimum(cpp_mmhg, floor_z, curvature, int(rows[passed[-1]]))
