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

_TOO_SHORT = "Under 2 h of CPP and PRx."
_TOO_NARROW = "CPP has stayed in too narrow a range, or outside 40 to 120 mmHg."
_TOO_FLAT = "PRx changes too little with CPP."
_NO_MINIMUM = "PRx has no minimum inside the range of CPP seen."
_CHANCE = "The dip in PRx is no deeper than chance."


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
    used: NDArray[np.bool_]


@dataclass(frozen=True)
class Optimum:
    """z = floor_z + curvature (CPP - cpp_mmhg)^2, averaged over the windows that passed, up to row `longest`."""

    cpp_mmhg: float
    floor_z: float
    curvature: float
    longest: int


@dataclass(frozen=True)
class _Fits:
    rows: NDArray[np.int64]
    vertices: Floats
    r2: Floats
    has_minimum: NDArray[np.bool_]
    is_beyond_chance: NDArray[np.bool_]


def windows_of(history: History) -> Windows:
    keys, z = _KEYS + history.bins, history.z * _Z_UNIT
    sums = np.array([np.bincount(keys, weights, _MOST_BLOCKS * (_EMPTY + 1)) for weights in (None, z, z * z)])
    by_block = sums.reshape(3, _MOST_BLOCKS, -1)[:, :, :_EMPTY]
    # A window whose oldest block is empty only repeats a shorter one.
    oldest = np.flatnonzero(by_block[0, FEWEST_BLOCKS - 1 :].any(axis=1)) + FEWEST_BLOCKS - 1
    totals = by_block.cumsum(axis=1)[:, oldest]
    counts, sum_z, squares = totals[:, :, :_BINS]
    mean_z = sum_z / np.maximum(counts, 1)
    shares = counts / totals[0].sum(axis=1, keepdims=True)
    return Windows(oldest + 1, counts, shares, mean_z, squares - sum_z * mean_z, shares >= _SMALLEST_SHARE)


def optimum_of(windows: Windows) -> Optimum | str:
    """The optimum, or why even the best window gives none."""
    if not len(windows.blocks):
        return _TOO_SHORT
    passing = (windows.used.sum(axis=1) >= _FEWEST_BINS) & ((windows.shares * windows.used).sum(axis=1) >= 0.5)
    if not passing.any():
        return _TOO_NARROW
    passing &= _spans(windows) >= _SMALLEST_SPAN
    if not passing.any():
        return _TOO_FLAT
    fits = _fit(windows, np.flatnonzero(passing))
    if not fits.has_minimum.any():
        return _NO_MINIMUM
    passed = np.flatnonzero(fits.has_minimum & fits.is_beyond_chance & (fits.r2 >= _SMALLEST_R2))
    if not len(passed):
        return _CHANCE
    cpp_mmhg, floor_z, curvature = (fits.vertices[:, passed] @ fits.r2[passed] / fits.r2[passed].sum()).tolist()
    return Optimum(cpp_mmhg, floor_z, curvature, int(fits.rows[passed[-1]]))


def _spans(windows: Windows) -> Floats:
    used_z = np.where(windows.used, windows.mean_z, np.nan)
    spans: Floats = np.tanh(np.fmax.reduce(used_z, axis=1)) - np.tanh(np.fmin.reduce(used_z, axis=1))
    return spans


def _fit(windows: Windows, rows: NDArray[np.int64]) -> _Fits:
    """Least squares for all windows at once, each bin weighted by its count. `np.polyfit` would take one at a time."""
    used, mean_z = windows.used[rows], windows.mean_z[rows]
    weights = windows.counts[rows] * used
    steps, weighted_z = weights.sum(axis=1), weights * mean_z
    inverses, moments = np.linalg.inv((weights @ _PRODUCTS).reshape(-1, 3, 3)), weighted_z @ _POWERS
    coefficients = (inverses @ moments[:, :, None])[:, :, 0]
    squares = np.vecdot(weighted_z, mean_z)
    misfits = squares - np.vecdot(coefficients, moments)
    r2 = 1 - misfits / (squares - moments[:, 2] ** 2 / steps)
    # Each PRx shares its data with its neighbours, so 30 of them are worth one, and a few bins fit a U by chance.
    spare = steps / WINDOW_STEPS - 3
    noise = (misfits + np.vecdot(windows.scatter[rows], used)) * inverses[:, 0, 0]
    is_beyond_chance = (spare > 0) & (coefficients[:, 0] ** 2 * spare >= _SMALLEST_T**2 * noise)
    vertices = _vertices(coefficients)
    lowest, highest = CENTRES_MMHG[used.argmax(axis=1)], CENTRES_MMHG[::-1][used[:, ::-1].argmax(axis=1)]
    return _Fits(rows, vertices, r2, (lowest < vertices[0]) & (vertices[0] < highest), is_beyond_chance)


def _vertices(coefficients: Floats) -> Floats:
    """CPP, z and curvature at each parabola's lowest point. NaN where it has none."""
    curvatures, slopes, constants = coefficients.T
    offsets = -slopes / (2 * np.where(curvatures > 0, curvatures, np.nan))
    return np.array([offsets + _MIDDLE_MMHG, constants + slopes * offsets / 2, curvatures])
