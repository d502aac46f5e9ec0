"""Parabolas of PRx against CPP, over every window of 2 to 8 h that ends at one step.

The `cppopt` channel: the perfusion pressure at which PRx has lately been lowest.

The curve behind `cppopt`, from stored means.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from neurobeat_streaming.core.chunks import SECOND_US, Floats, Times
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.trends.derived import WINDOW_STEPS
from neurobeat_streaming.core.trends.grid import DECIMALS, EPOCH_US, LONGEST_WAIT_US, Closed, Pairing, Pairs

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


# The windows are hours long, and a fit is the dearest part of the trends.
_REFIT_US = 120 * SECOND_US
_FIRST_FIT_US = (FEWEST_BLOCKS - 1) * BLOCK_STEPS * EPOCH_US


@saved(name="Cppopt")
@dataclass
class Cppopt:
    """Fits every 2 min, and gives the latest value at every step that has CPP and PRx.

    `bins` and `z` are the history up to `newest_us`.
    """

    pairing: Pairing = field(default_factory=lambda: Pairing(LONGEST_WAIT_US))
    bins: NDArray[np.uint8] = field(default_factory=lambda: History.empty(0).bins)
    z: NDArray[np.int16] = field(default_factory=lambda: History.empty(0).z)
    newest_us: int = 0
    first_us: int | None = None
    due_us: int | None = None
    cpp_mmhg: float | None = None

    def push(self, cpp: Closed, prx: Closed) -> Closed:
        pairs = self.pairing.push(cpp, prx)
        return Closed(self._follow(pairs) if pairs.ends_us else {}, pairs.until_us)

    def _follow(self, pairs: Pairs) -> dict[int, float]:
        ends_us, steps = np.array(pairs.ends_us), History.of(np.array(pairs.left), np.array(pairs.right))
        # A late channel can still fill in the first steps, and the fits must be timed from the same one.
        self.first_us = pairs.ends_us[0] if self.first_us is None else min(self.first_us, pairs.ends_us[0])
        values, written = {}, 0
        for index, end_us in enumerate(pairs.ends_us[pairs.new :], pairs.new):
            if end_us >= (self.first_us + _FIRST_FIT_US if self.due_us is None else self.due_us):
                self._write(ends_us, steps, slice(written, index + 1))
                written = index + 1
                self.due_us, self.cpp_mmhg = end_us + _REFIT_US, self._fit()
            if self.cpp_mmhg is not None:
                values[end_us] = self.cpp_mmhg
        if written < len(ends_us):
            self._write(ends_us, steps, slice(written, None))
        return values

    def _write(self, ends_us: Times, steps: History, part: slice) -> None:
        self._advance(int(ends_us[part][-1]))
        ages = (self.newest_us - ends_us[part]) // EPOCH_US
        recent = ages < HISTORY_STEPS
        self.bins[ages[recent]], self.z[ages[recent]] = steps.bins[part][recent], steps.z[part][recent]

    def _advance(self, end_us: int) -> None:
        steps = (end_us - self.newest_us) // EPOCH_US if len(self.bins) else HISTORY_STEPS
        if steps <= 0:
            return
        fresh = History.empty(min(steps, HISTORY_STEPS))
        self.bins = np.concatenate([fresh.bins, self.bins])[:HISTORY_STEPS]
        self.z = np.concatenate([fresh.z, self.z])[:HISTORY_STEPS]
        self.newest_us = end_us

    def _fit(self) -> float | None:
        optimum = optimum_of(windows_of(History(self.bins, self.z)))
        return None if isinstance(optimum, str) else round(optimum.cpp_mmhg, DECIMALS)


@dataclass(frozen=True)
class CppBin:
    """5 mmHg of CPP around `cpp_mmhg`, with its share of the window's data. Only a `used` bin enters the fit."""

    cpp_mmhg: float
    prx: float
    share: float
    used: bool


@dataclass(frozen=True)
class CppoptCurve:
    """Has either `cppopt_mmhg` and `fitted`, points of (CPP, PRx) 1 mmHg apart, or a `reason` why not.

    `bins` cover `start_us` to the end: the longest window that gave an optimum, or else the longest there is.
    """

    cppopt_mmhg: float | None
    reason: str | None
    start_us: int | None
    bins: tuple[CppBin, ...]
    fitted: tuple[tuple[float, float], ...]


def cppopt_curve(times_us: ArrayLike, cpp: ArrayLike, prx: ArrayLike, end_us: int) -> CppoptCurve:
    """CPPopt from the 8 h up to `end_us`. The arrays hold 10 s means by the time of their end, NaN where missing."""
    newest_us = end_us // EPOCH_US * EPOCH_US
    windows = windows_of(_history(times_us, cpp, prx, newest_us))
    optimum = optimum_of(windows)
    if isinstance(optimum, str) and not len(windows.blocks):
        return CppoptCurve(None, optimum, None, (), ())
    row = -1 if isinstance(optimum, str) else optimum.longest
    start_us, bins = newest_us - int(windows.blocks[row]) * BLOCK_STEPS * EPOCH_US, _bins(windows, row)
    if isinstance(optimum, str):
        return CppoptCurve(None, optimum, start_us, bins, ())
    return CppoptCurve(round(optimum.cpp_mmhg, DECIMALS), None, start_us, bins, _points(optimum, bins))


def _history(times_us: ArrayLike, cpp: ArrayLike, prx: ArrayLike, newest_us: int) -> History:
    ages = (newest_us - np.asarray(times_us, np.int64)) // EPOCH_US
    cpp, prx = np.asarray(cpp, np.float64), np.asarray(prx, np.float64)
    if not ages.shape == cpp.shape == prx.shape:
        raise ValueError(f"times_us, cpp and prx have {ages.size}, {cpp.size} and {prx.size} values. Give one a step.")
    known = (ages >= 0) & (ages < HISTORY_STEPS) & np.isfinite(cpp) & np.isfinite(prx)
    history, steps = History.empty(), History.of(cpp[known], prx[known])
    history.bins[ages[known]], history.z[ages[known]] = steps.bins, steps.z
    return history


def _bins(windows: Windows, row: int) -> tuple[CppBin, ...]:
    columns = (CENTRES_MMHG, np.tanh(windows.mean_z[row]), windows.shares[row], windows.used[row])
    bins = map(CppBin, *(column.tolist() for column in columns))
    return tuple(cpp_bin for cpp_bin in bins if cpp_bin.share)


def _points(optimum: Optimum, bins: tuple[CppBin, ...]) -> tuple[tuple[float, float], ...]:
    covered = [optimum.cpp_mmhg, *(cpp_bin.cpp_mmhg for cpp_bin in bins if cpp_bin.used)]
    cpp = np.arange(np.floor(min(covered)), np.ceil(max(covered)) + 1)
    prx = np.tanh(optimum.floor_z + optimum.curvature * (cpp - optimum.cpp_mmhg) ** 2)
    return tuple(zip(cpp.tolist(), prx.tolist(), strict=True))
