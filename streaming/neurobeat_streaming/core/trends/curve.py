"""The curve behind `cppopt`, from stored means."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_streaming.core.trends.grid import DECIMALS, STEP_US
from neurobeat_streaming.core.trends.parabolas import (
    BLOCK_STEPS,
    CENTRES_MMHG,
    HISTORY_STEPS,
    History,
    Optimum,
    Windows,
    optimum_of,
    windows_of,
)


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
    newest_us = end_us // STEP_US * STEP_US
    windows = windows_of(_history(times_us, cpp, prx, newest_us))
    optimum = optimum_of(windows)
    if isinstance(optimum, str) and not len(windows.blocks):
        return CppoptCurve(None, optimum, None, (), ())
    row = -1 if isinstance(optimum, str) else optimum.longest
    start_us, bins = newest_us - int(windows.blocks[row]) * BLOCK_STEPS * STEP_US, _bins(windows, row)
    if isinstance(optimum, str):
        return CppoptCurve(None, optimum, start_us, bins, ())
    return CppoptCurve(round(optimum.cpp_mmhg, DECIMALS), None, start_us, bins, _points(optimum, bins))


def _history(times_us: ArrayLike, cpp: ArrayLike, prx: ArrayLike, newest_us: int) -> History:
    ages = (newest_us - np.asarray(times_us, np.int64)) // STEP_US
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
