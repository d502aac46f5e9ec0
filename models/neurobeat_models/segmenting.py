"""Adaptive segmentation: cuts a long recording where AIC prefers two ARFIMA models to one."""

import math
from collections.abc import Callable
from itertools import pairwise

from numpy.typing import ArrayLike

from neurobeat_models.engines.choice import COMPILED
from neurobeat_models.errors import ModelError
from neurobeat_models.mean.arfima import fit_mean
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

    def cost(start: int, stop: int) -> float:
        return _aic(series, start, stop, settings) if shortest <= stop - start <= longest else math.inf

    edges = _cheapest_edges([*range(0, len(series), step), len(series)], longest // step + 1, cost)
    for k in range(1, len(edges) - 1):
        edges[k] = _refined(edges[k - 1], edges[k], edges[k + 1], step // 2, cost)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _cheapest_edges(grid: list[int], reach: int, cost: Cost) -> list[int]:
    """The best of all partitions on the grid, by dynamic programming."""
    best = {0: (0.0, 0)}
    for k, stop in enumerate(grid[1:], 1):
        best[stop] = min((best[start][0] + cost(start, stop), start) for start in grid[max(k - reach, 0) : k])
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


def _aic(series: Floats, start: int, stop: int, settings: FitSettings) -> float:
    # The beats held back come from before the segment, so that every partition scores the same beats.
    stretch = series[max(start - settings.orders[1], 0) : stop]
    try:
        own = standardised(stretch - stretch.mean(), 1)
        mean = fit_mean(own, settings, COMPILED)[1]
    except ModelError:  # Such a stretch must still belong to a segment: score it as noise as wide as the recording.
        return (len(stretch) - settings.orders[1]) * math.log(series.var())
    return len(mean.residuals) * math.log(mean.variance * own.unit_ms2) + 2 * (len(mean.phi) + 3)
