"""The papers' two rules for outlying intervals. Each judges a whole window of intervals as they were measured."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.heart.grid import Mask

MEDIAN_BEATS = 100


def outside_mad(rr_ms: Floats) -> Mask:
    """Almeida et al. 2017: more than 3/0.6745 median absolute deviations from the median."""
    deviations = np.abs(rr_ms - np.median(rr_ms))
    return np.asarray(deviations > 3 / 0.6745 * np.median(deviations))


def outside_median_sd(rr_ms: Floats) -> Mask:
    """Rocha et al. 2014: more than two standard deviations from the running median of 100 intervals."""
    padded = np.pad(rr_ms, (MEDIAN_BEATS // 2, MEDIAN_BEATS // 2 - 1), "reflect")
    return np.asarray(np.abs(rr_ms - np.median(sliding_window_view(padded, MEDIAN_BEATS), axis=1)) > 2 * rr_ms.std())


def interpolated(rr_ms: Floats, outside: Mask) -> Floats:
    if outside.all():
        return rr_ms
    return np.asarray(np.interp(np.arange(len(rr_ms)), np.flatnonzero(~outside), rr_ms[~outside]))
