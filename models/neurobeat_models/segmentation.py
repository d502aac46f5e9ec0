"""Adaptive segmentation: cuts a long recording where AIC prefers two ARFIMA models to one."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

from numpy.typing import ArrayLike

from neurobeat_models.arfima import fit_mean
from neurobeat_models.engine_numba import COMPILED
from neurobeat_models.errors import ModelError
from neurobeat_models.series import Floats, standardised
from neurobeat_models.settings import DEFAULTS, FitSettings

Cost = Callable[[int, int], float]

_FINEST_STEP = 8


def adaptive_segments(
    rr_ms: ArrayLike, settings: FitSettings = DEFAULTS, *, shortest: int = 512, longest: int = 3000
) -> list[slice]:
    """Consecutive slices that cover the intervals, each of `shortest` to `longest` beats."""
    if shortest < settings.fewest_beats or longest < 2 * shortest:
        wanted = f"`shortest` must be {settings.fewest_beats} or more, and `longest` at least twice that"
        raise ValueError(f"{wanted}; they are {shortest} and {longest}.")
    series, step = standardised(rr_ms, shortest).values, math.ceil(shortest / 2)
    cost = cache(partial(_aic, series, settings))
    coarse = _cheapest_edges([*range(0, len(series), step), len(series)], shortest, longest, cost)
    moved = [_refined(coarse[k - 1], coarse[k], coarse[k + 1], step // 2, cost) for k in range(1, len(coarse) - 1)]
    edges = _cheapest_edges(sorted({*coarse, *moved}), shortest, longest, cost)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _cheapest_edges(grid: list[int], shortest: int, longest: int, cost: Cost) -> list[int]:
    """The best of all partitions at these points, by dynamic programming."""
    best = {0: (0.0, 0)}
    for stop in grid:
        starts = grid[bisect_left(grid, stop - longest) : bisect_right(grid, stop - shortest)]
        if options := [(best[start][0] + cost(start, stop), start) for start in starts if start in best]:
            best[stop] = min(options)
    edges = [grid[-1]]
    while edges[-1]:
        edges.append(best[edges[-1]][1])
    return edges[::-1]


def _refined(start: int, edge: int, stop: int, step: int, cost: Cost) -> int:
    """Move an edge off the grid, in ever smaller steps."""
    best = cost(start, edge) + cost(edge, stop), edge
    while step >= _FINEST_STEP:
        best = min(best, *((cost(start, to) + cost(to, stop), to) for to in (best[1] - step, best[1] + step)))
        step //= 2
    return best[1]


def _aic(series: Floats, settings: FitSettings, start: int, stop: int) -> float:
    # The beats held back come from before the segment, so that every partition scores the same beats.
    stretch = series[max(start - settings.orders[1], 0) : stop]
    try:
        own = standardised(stretch - stretch.mean(), len(stretch))
        mean = fit_mean(own, settings, COMPILED)[1]
    except ModelError:  # Such a stretch must still belong to a segment: score it as noise as wide as the recording.
        return (len(stretch) - settings.orders[1]) * math.log(series.var())
    return len(mean.residuals) * math.log(mean.variance * own.unit_ms2) + 2 * (len(mean.phi) + 3)
