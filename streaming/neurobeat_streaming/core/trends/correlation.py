"""PRx and RAP: a moving Pearson correlation of two channels' means."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.trends.grid import DECIMALS, LONGEST_WAIT_US, STEP_US, Closed
from neurobeat_streaming.core.trends.pairing import Pairing, Pairs

WINDOW_STEPS = 30
_FEWEST_PAIRS = 15
# Under this a channel is constant but for rounding, and correlates with nothing.
_SMALLEST_SD = 1e-5


@saved(name="Correlation")
@dataclass
class Correlation:
    """Gives a value at each step that has both means."""

    pairing: Pairing = field(default_factory=lambda: Pairing(WINDOW_STEPS * STEP_US + LONGEST_WAIT_US))

    def push(self, left: Closed, right: Closed) -> Closed:
        pairs = self.pairing.push(left.without(left.sparse_us), right.without(right.sparse_us))
        if not pairs.has_new:
            return Closed(until_us=pairs.until_us)
        values = zip(pairs.ends_us[pairs.new :], _pearson(*_windows(pairs)).tolist(), strict=True)
        return Closed({end_us: value for end_us, value in values if not math.isnan(value)}, pairs.until_us)


def _windows(pairs: Pairs) -> tuple[Floats, NDArray[np.bool_]]:
    """Channel x new step x the pairs up to it, and which of those lie inside the window."""
    ends_us = np.array(pairs.ends_us)
    back = np.arange(pairs.new, len(ends_us))[:, None] - np.arange(WINDOW_STEPS)
    index = np.maximum(back, 0)
    inside = (back >= 0) & (ends_us[index] > ends_us[pairs.new :, None] - WINDOW_STEPS * STEP_US)
    return np.array([pairs.left, pairs.right]).take(index, axis=1), inside


def _pearson(windows: Floats, inside: NDArray[np.bool_]) -> Floats:
    """All windows at once, holes and all: `np.corrcoef` on each takes several times as long."""
    counts = inside.sum(axis=1)
    centred = (windows - ((windows * inside).sum(axis=2) / counts)[..., None]) * inside
    squares = (centred**2).sum(axis=2)
    is_defined = (counts >= _FEWEST_PAIRS) & (squares.min(axis=0) > counts * _SMALLEST_SD**2)
    scales = np.where(is_defined, np.sqrt(squares[0] * squares[1]), np.nan)
    correlations: Floats = ((centred[0] * centred[1]).sum(axis=1) / scales).round(DECIMALS)
    return correlations
