"""CPPopt: the cerebral perfusion pressure at which PRx has been lowest in the last hours.

In each look-back period of 2 to 8 h, the Fisher-transformed PRx (z) is averaged in CPP bins of 5 mmHg, and a parabola
is fitted to the bins. CPPopt is the mean of the minima of the acceptable parabolas, weighted by R².

`Cppopt` computes the live channel. `cppopt_curve` computes the same value, and the curve behind it, from stored means.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from neurobeat_streaming.core.chunks import MINUTE_US, Floats, Times
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import Indices, Mask
from neurobeat_streaming.core.trends.derived import CORRELATION_EPOCHS
from neurobeat_streaming.core.trends.grid import DECIMALS, EPOCH_US, MAX_WAIT_US, EpochJoin, EpochMeans, PairedMeans

_BIN_MMHG = 5.0
_MIN_CPP_MMHG = 40.0
_BIN_COUNT = 16
_CENTRES_MMHG = _MIN_CPP_MMHG + _BIN_MMHG * (np.arange(_BIN_COUNT) + 0.5)

# A look-back period is a whole number of blocks of 10 min.
_BLOCK_EPOCHS = 60
_MIN_BLOCKS = 12
_MAX_BLOCKS = 48
_HISTORY_EPOCHS = _BLOCK_EPOCHS * _MAX_BLOCKS

# The periods are hours long, and a fit is the most expensive part of the trends.
_REFIT_US = 2 * MINUTE_US
_FIRST_FIT_US = (_MIN_BLOCKS - 1) * _BLOCK_EPOCHS * EPOCH_US

# An epoch is stored in three bytes: a code for its CPP bin, and its z as a multiple of _Z_UNIT.
_OUT_OF_RANGE = _BIN_COUNT
_NO_DATA = _BIN_COUNT + 1
_CODE_COUNT = _BIN_COUNT + 2
_Z_UNIT = 1e-4
_MAX_PRX = 0.99

# The conditions for using a bin and a period.
_MIN_BIN_SHARE = 0.03
_MIN_USED_BINS = 4  # A parabola passes through any three points.
_MIN_USED_SHARE = 0.5
_MIN_PRX_RANGE = 0.2
_MIN_R2 = 0.2
_MIN_CURVATURE_T = 4.0  # The curvature divided by its standard error.

# Adding this to each epoch's code gives one key for each pair of a block and a code.
_BLOCK_KEYS = np.arange(_HISTORY_EPOCHS) // _BLOCK_EPOCHS * _CODE_COUNT

# The design matrix of the parabola, with the columns x², x and 1, and the outer product of each row with itself.
_MIDDLE_MMHG = float(_CENTRES_MMHG.mean())
_DESIGN = np.vander(_CENTRES_MMHG - _MIDDLE_MMHG, 3)
_DESIGN_PRODUCTS = (_DESIGN[:, :, None] * _DESIGN[:, None, :]).reshape(_BIN_COUNT, 9)

_TOO_SHORT = "Under 2 h of CPP and PRx."
_TOO_NARROW = "CPP has stayed in too narrow a range, or outside 40 to 120 mmHg."
_TOO_FLAT = "PRx changes too little with CPP."
_NO_MINIMUM = "PRx has no minimum inside the range of CPP seen."
_NOT_SIGNIFICANT = "The dip in PRx is no deeper than chance."


@dataclass(frozen=True)
class CppBin:
    """The mean PRx in one CPP bin of 5 mmHg."""

    cpp_mmhg: float  # The centre of the bin.
    prx: float
    share: float  # The bin's share of the period's data.
    used: bool  # Whether the bin has enough data to be part of the fit.


@dataclass(frozen=True)
class CppoptCurve:
    """The curve of PRx against CPP. It has either `cppopt_mmhg` and `fitted`, or a `reason` why there is no optimum."""

    cppopt_mmhg: float | None
    reason: str | None
    # The start of the period that `bins` cover: the longest that gave an optimum, or else the longest with data.
    start_us: int | None
    bins: tuple[CppBin, ...]
    fitted: tuple[tuple[float, float], ...]  # Points of (CPP, PRx) on the fitted curve, 1 mmHg apart.


def cppopt_curve(times_us: ArrayLike, cpp: ArrayLike, prx: ArrayLike, end_us: int) -> CppoptCurve:
    """Compute CPPopt and its curve from the 8 h up to `end_us`.

    `cpp` and `prx` hold 10 s means, with NaN where they are missing. `times_us` holds the end of each epoch.
    """
    newest_us = end_us // EPOCH_US * EPOCH_US
    periods = _bin_periods(_build_history(times_us, cpp, prx, newest_us))
    optimum = _find_optimum(periods)
    if isinstance(optimum, str) and not len(periods.blocks):
        return CppoptCurve(None, optimum, None, (), ())
    row = -1 if isinstance(optimum, str) else optimum.longest_row
    start_us = newest_us - int(periods.blocks[row]) * _BLOCK_EPOCHS * EPOCH_US
    bins = _occupied_bins(periods, row)
    if isinstance(optimum, str):
        return CppoptCurve(None, optimum, start_us, bins, ())
    return CppoptCurve(round(optimum.cpp_mmhg, DECIMALS), None, start_us, bins, _fitted_points(optimum, bins))


@saved(name="Cppopt")
@dataclass
class Cppopt:
    """Computes the `cppopt` channel. It fits every 2 min, and gives the latest value at each epoch with CPP and PRx."""

    pairing: EpochJoin = field(default_factory=lambda: EpochJoin(MAX_WAIT_US))
    # The encoded history of the last 8 h, from `newest_us` backwards. Both arrays are empty until the first pair.
    bins: NDArray[np.uint8] = field(default_factory=lambda: _EncodedEpochs.empty(0).codes)
    z: NDArray[np.int16] = field(default_factory=lambda: _EncodedEpochs.empty(0).z)
    newest_us: int = 0
    first_us: int | None = None  # The first epoch that had both CPP and PRx.
    due_us: int | None = None  # The time of the next fit. None until the first fit.
    cpp_mmhg: float | None = None  # The result of the last fit.

    def push(self, cpp: EpochMeans, prx: EpochMeans) -> EpochMeans:
        """Add means, and return CPPopt, if there is one, at each epoch that has just received both."""
        pairs = self.pairing.push(cpp, prx)
        values = self._process_pairs(pairs) if pairs.ends_us else {}
        return EpochMeans(values, pairs.until_us)

    def _process_pairs(self, pairs: PairedMeans) -> dict[int, float]:
        """Write the pairs into the history, and fit at each epoch at which a fit is due."""
        ends_us = np.array(pairs.ends_us)
        epochs = _EncodedEpochs.encode(np.array(pairs.left), np.array(pairs.right))
        # A late channel can still fill in the first epochs, and the times of the fits must not depend on that.
        self.first_us = pairs.ends_us[0] if self.first_us is None else min(self.first_us, pairs.ends_us[0])
        values = {}
        written = 0
        for index, end_us in enumerate(pairs.ends_us[pairs.first_new :], pairs.first_new):
            due_us = self.first_us + _FIRST_FIT_US if self.due_us is None else self.due_us
            if end_us >= due_us:
                self._write_history(ends_us, epochs, slice(written, index + 1))
                written = index + 1
                self.cpp_mmhg = self._fit()
                self.due_us = end_us + _REFIT_US
            if self.cpp_mmhg is not None:
                values[end_us] = self.cpp_mmhg
        if written < len(ends_us):
            self._write_history(ends_us, epochs, slice(written, None))
        return values

    def _write_history(self, ends_us: Times, epochs: "_EncodedEpochs", part: slice) -> None:
        self._shift_history(int(ends_us[part][-1]))
        ages = (self.newest_us - ends_us[part]) // EPOCH_US
        is_recent = ages < _HISTORY_EPOCHS
        self.bins[ages[is_recent]] = epochs.codes[part][is_recent]
        self.z[ages[is_recent]] = epochs.z[part][is_recent]

    def _shift_history(self, end_us: int) -> None:
        """Move the history forward to an epoch, with no data in the new places."""
        count = (end_us - self.newest_us) // EPOCH_US if len(self.bins) else _HISTORY_EPOCHS
        if count <= 0:
            return
        added = _EncodedEpochs.empty(min(count, _HISTORY_EPOCHS))
        self.bins = np.concatenate([added.codes, self.bins])[:_HISTORY_EPOCHS]
        self.z = np.concatenate([added.z, self.z])[:_HISTORY_EPOCHS]
        self.newest_us = end_us

    def _fit(self) -> float | None:
        optimum = _find_optimum(_bin_periods(_EncodedEpochs(self.bins, self.z)))
        return None if isinstance(optimum, str) else round(optimum.cpp_mmhg, DECIMALS)


@dataclass(frozen=True)
class _EncodedEpochs:
    """The CPP and PRx of some epochs in their stored form. A history has the last 8 h, with the newest epoch first."""

    codes: NDArray[np.uint8]
    z: NDArray[np.int16]

    @classmethod
    def empty(cls, count: int) -> "_EncodedEpochs":
        return cls(np.full(count, _NO_DATA, np.uint8), np.zeros(count, np.int16))

    @classmethod
    def encode(cls, cpp: Floats, prx: Floats) -> "_EncodedEpochs":
        bins = np.floor((cpp - _MIN_CPP_MMHG) / _BIN_MMHG)
        codes = np.where((bins >= 0) & (bins < _BIN_COUNT), bins, _OUT_OF_RANGE)
        z = np.arctanh(np.clip(prx, -_MAX_PRX, _MAX_PRX))
        return cls(codes.astype(np.uint8), np.rint(z / _Z_UNIT).astype(np.int16))


@dataclass(frozen=True)
class _BinnedPeriods:
    """The statistics of z as period x CPP bin, with the shortest look-back period first."""

    blocks: Indices  # The length of each period.
    counts: Floats
    shares: Floats
    mean_z: Floats
    within_squares: Floats  # The sum of the squares of z about the bin's mean.
    is_used: Mask


@dataclass(frozen=True)
class _Parabolas:
    """The parabolas that were fitted to some of the periods."""

    rows: Indices  # The rows of those periods in `_BinnedPeriods`.
    vertices: Floats  # Has rows for the CPP, the z and the curvature at each minimum.
    r2: Floats
    has_minimum: Mask  # Whether the minimum lies within the used bins.
    is_significant: Mask


@dataclass(frozen=True)
class _Optimum:
    """The mean of the acceptable parabolas: z = min_z + curvature (CPP - cpp_mmhg)²."""

    cpp_mmhg: float
    min_z: float
    curvature: float
    longest_row: int  # The longest period that was acceptable.


def _build_history(times_us: ArrayLike, cpp: ArrayLike, prx: ArrayLike, newest_us: int) -> _EncodedEpochs:
    ages = (newest_us - np.asarray(times_us, np.int64)) // EPOCH_US
    cpp = np.asarray(cpp, np.float64)
    prx = np.asarray(prx, np.float64)
    if not ages.shape == cpp.shape == prx.shape:
        raise ValueError(
            f"times_us, cpp and prx have {ages.size}, {cpp.size} and {prx.size} values. "
            "Give each of them one value for each epoch."
        )
    is_usable = (ages >= 0) & (ages < _HISTORY_EPOCHS) & np.isfinite(cpp) & np.isfinite(prx)
    epochs = _EncodedEpochs.encode(cpp[is_usable], prx[is_usable])
    history = _EncodedEpochs.empty(_HISTORY_EPOCHS)
    history.codes[ages[is_usable]] = epochs.codes
    history.z[ages[is_usable]] = epochs.z
    return history


def _bin_periods(history: _EncodedEpochs) -> _BinnedPeriods:
    """Compute the statistics of each CPP bin in every look-back period."""
    keys = _BLOCK_KEYS + history.codes
    z = history.z * _Z_UNIT
    # The count, the sum and the sum of squares of z, each as block x code.
    sums = np.array([np.bincount(keys, weights, _MAX_BLOCKS * _CODE_COUNT) for weights in (None, z, z * z)])
    by_block = sums.reshape(3, _MAX_BLOCKS, -1)[:, :, :_NO_DATA]
    # A period whose oldest block is empty would only repeat a shorter period.
    oldest_blocks = np.flatnonzero(by_block[0, _MIN_BLOCKS - 1 :].any(axis=1)) + _MIN_BLOCKS - 1
    by_period = by_block.cumsum(axis=1)[:, oldest_blocks]
    counts, sum_z, sum_squares = by_period[:, :, :_BIN_COUNT]
    mean_z = sum_z / np.maximum(counts, 1)
    shares = counts / by_period[0].sum(axis=1, keepdims=True)
    within_squares = sum_squares - sum_z * mean_z
    return _BinnedPeriods(oldest_blocks + 1, counts, shares, mean_z, within_squares, shares >= _MIN_BIN_SHARE)


def _find_optimum(periods: _BinnedPeriods) -> _Optimum | str:
    """Return the optimum, or the reason why even the best period gives none."""
    if not len(periods.blocks):
        return _TOO_SHORT
    used_shares = (periods.shares * periods.is_used).sum(axis=1)
    is_candidate = (periods.is_used.sum(axis=1) >= _MIN_USED_BINS) & (used_shares >= _MIN_USED_SHARE)
    if not is_candidate.any():
        return _TOO_NARROW
    is_candidate &= _prx_ranges(periods) >= _MIN_PRX_RANGE
    if not is_candidate.any():
        return _TOO_FLAT
    parabolas = _fit_parabolas(periods, np.flatnonzero(is_candidate))
    if not parabolas.has_minimum.any():
        return _NO_MINIMUM
    accepted = np.flatnonzero(parabolas.has_minimum & parabolas.is_significant & (parabolas.r2 >= _MIN_R2))
    if not len(accepted):
        return _NOT_SIGNIFICANT
    weights = parabolas.r2[accepted]
    cpp_mmhg, min_z, curvature = (parabolas.vertices[:, accepted] @ weights / weights.sum()).tolist()
    return _Optimum(cpp_mmhg, min_z, curvature, int(parabolas.rows[accepted[-1]]))


def _prx_ranges(periods: _BinnedPeriods) -> Floats:
    """Return the range of PRx over the used bins of each period."""
    used_z = np.where(periods.is_used, periods.mean_z, np.nan)
    ranges: Floats = np.tanh(np.fmax.reduce(used_z, axis=1)) - np.tanh(np.fmin.reduce(used_z, axis=1))
    return ranges


def _fit_parabolas(periods: _BinnedPeriods, rows: Indices) -> _Parabolas:
    """Fit parabolas by least squares, with each bin weighted by its count.

    The normal equations of all periods are solved at once. `np.polyfit` would take them one at a time.
    """
    is_used = periods.is_used[rows]
    mean_z = periods.mean_z[rows]
    weights = periods.counts[rows] * is_used
    epoch_counts = weights.sum(axis=1)
    weighted_z = weights * mean_z
    inverses = np.linalg.inv((weights @ _DESIGN_PRODUCTS).reshape(-1, 3, 3))
    moments = weighted_z @ _DESIGN
    coefficients = (inverses @ moments[:, :, None])[:, :, 0]

    squares = np.vecdot(weighted_z, mean_z)
    residual_squares = squares - np.vecdot(coefficients, moments)
    total_squares = squares - moments[:, 2] ** 2 / epoch_counts
    r2 = 1 - residual_squares / total_squares

    # A few bins can form a U by chance, so the curvature gets a t-test. Each PRx shares its data with its neighbours,
    # so 30 of them count as one observation.
    degrees_of_freedom = epoch_counts / CORRELATION_EPOCHS - 3
    scaled_variance = (residual_squares + np.vecdot(periods.within_squares[rows], is_used)) * inverses[:, 0, 0]
    has_large_t = coefficients[:, 0] ** 2 * degrees_of_freedom >= _MIN_CURVATURE_T**2 * scaled_variance
    is_significant = (degrees_of_freedom > 0) & has_large_t

    vertices = _vertices(coefficients)
    lowest_used_mmhg = _CENTRES_MMHG[is_used.argmax(axis=1)]
    highest_used_mmhg = _CENTRES_MMHG[::-1][is_used[:, ::-1].argmax(axis=1)]
    has_minimum = (lowest_used_mmhg < vertices[0]) & (vertices[0] < highest_used_mmhg)
    return _Parabolas(rows, vertices, r2, has_minimum, is_significant)


def _vertices(coefficients: Floats) -> Floats:
    """Return rows for the CPP, the z and the curvature at each parabola's minimum. Without one, CPP and z are NaN."""
    curvatures, slopes, intercepts = coefficients.T
    offsets_mmhg = -slopes / (2 * np.where(curvatures > 0, curvatures, np.nan))
    return np.array([offsets_mmhg + _MIDDLE_MMHG, intercepts + slopes * offsets_mmhg / 2, curvatures])


def _occupied_bins(periods: _BinnedPeriods, row: int) -> tuple[CppBin, ...]:
    columns = (_CENTRES_MMHG, np.tanh(periods.mean_z[row]), periods.shares[row], periods.is_used[row])
    bins = map(CppBin, *(column.tolist() for column in columns))
    return tuple(cpp_bin for cpp_bin in bins if cpp_bin.share)


def _fitted_points(optimum: _Optimum, bins: tuple[CppBin, ...]) -> tuple[tuple[float, float], ...]:
    """Evaluate the fitted curve at each whole mmHg, over the used bins and the optimum."""
    covered_mmhg = [optimum.cpp_mmhg, *(cpp_bin.cpp_mmhg for cpp_bin in bins if cpp_bin.used)]
    cpp = np.arange(np.floor(min(covered_mmhg)), np.ceil(max(covered_mmhg)) + 1)
    prx = np.tanh(optimum.min_z + optimum.curvature * (cpp - optimum.cpp_mmhg) ** 2)
    return tuple(zip(cpp.tolist(), prx.tolist(), strict=True))
