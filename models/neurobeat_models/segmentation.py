"""Adaptive segmentation: change-point detection that cuts a long recording where AIC prefers two ARFIMA models to one.

The cuts minimise the sum over the segments of

    AIC = n log(residual variance) + 2 (p + 3)
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

from numpy.typing import ArrayLike

from neurobeat_models.arfima import estimate_arfima
from neurobeat_models.engine_numba import NUMBA_ENGINE
from neurobeat_models.errors import ModelError
from neurobeat_models.series import Floats, standardise
from neurobeat_models.settings import DEFAULTS, FitSettings

# The cost of the segment between a start index and a stop index.
SegmentCost = Callable[[int, int], float]

_MIN_STEP_BEATS = 8


def adaptive_segments(
    rr_ms: ArrayLike, settings: FitSettings = DEFAULTS, *, shortest: int = 512, longest: int = 3000
) -> list[slice]:
    """Divide RR intervals into consecutive segments of `shortest` to `longest` beats, and return their slices.

    The search finds the best cuts on a coarse grid, refines each cut, and then chooses among both sets of cuts.
    """
    if shortest < settings.fewest_beats or longest < 2 * shortest:
        requirement = f"`shortest` must be {settings.fewest_beats} or more, and `longest` at least twice that"
        raise ValueError(f"{requirement}; they are {shortest} and {longest}.")
    series = standardise(rr_ms, shortest).values
    cost = cache(partial(_segment_aic, series, settings))

    grid_step = math.ceil(shortest / 2)
    grid = [*range(0, len(series), grid_step), len(series)]
    coarse = _optimal_partition(grid, shortest, longest, cost)
    refined = [
        _refine_cut(coarse[k - 1], coarse[k], coarse[k + 1], grid_step // 2, cost) for k in range(1, len(coarse) - 1)
    ]
    cuts = _optimal_partition(sorted({*coarse, *refined}), shortest, longest, cost)
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def _optimal_partition(candidates: list[int], min_beats: int, max_beats: int, cost: SegmentCost) -> list[int]:
    """Return the candidate cuts with the lowest total cost, by dynamic programming. Both ends are included."""
    best = {0: (0.0, 0)}  # For each cut, the lowest total cost up to it, and the cut before it.
    for stop in candidates:
        starts = candidates[bisect_left(candidates, stop - max_beats) : bisect_right(candidates, stop - min_beats)]
        options = [(best[start][0] + cost(start, stop), start) for start in starts if start in best]
        if options:
            best[stop] = min(options)
    cuts = [candidates[-1]]
    while cuts[-1] != 0:
        _, previous = best[cuts[-1]]
        cuts.append(previous)
    return cuts[::-1]


def _refine_cut(start: int, cut: int, stop: int, step: int, cost: SegmentCost) -> int:
    """Move a cut between two segments to lower their cost, by a local search that halves its step each time."""

    def total_cost(position: int) -> float:
        return cost(start, position) + cost(position, stop)

    while step >= _MIN_STEP_BEATS:
        _, cut = min((total_cost(position), position) for position in (cut, cut - step, cut + step))
        step //= 2
    return cut


def _segment_aic(series: Floats, settings: FitSettings, start: int, stop: int) -> float:
    """Return the AIC of an ARFIMA(p, d, 0) model of series[start:stop]."""
    # The first lagged values come from before the segment, so that every partition is scored on the same beats.
    max_order = settings.orders[1]
    values = series[max(start - max_order, 0) : stop]
    try:
        segment = standardise(values - values.mean(), len(values))
        _, ar = estimate_arfima(segment, settings, NUMBA_ENGINE)
    except ModelError:
        # These beats must still belong to a segment. Score them as white noise with the variance of the recording.
        return (len(values) - max_order) * math.log(series.var())
    return len(ar.residuals) * math.log(ar.variance * segment.unit_ms2) + 2 * (len(ar.phi) + 3)
