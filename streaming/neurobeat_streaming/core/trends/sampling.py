"""Where a run's samples lie in time, and which of them count."""

import math

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US, Floats, Times
from neurobeat_streaming.core.timeline import Piece
from neurobeat_streaming.core.trends.grid import LONGEST_HOLD_S

SLOWEST_WAVEFORM_HZ = 10.0
MISSING = -99999.0
# No quantity is this large, and the squares of anything smaller stay finite.
_LARGEST = 1e15
# Stamps are rounded to a microsecond, so a sample meant to lie on an edge may fall just short of it.
SLACK_US = 2


def index_at(elapsed_us: int, rate_hz: float) -> int:
    """The first sample at or after that time since the run's origin."""
    return math.ceil((elapsed_us - SLACK_US) * rate_hz / SECOND_US)


def indices_at(elapsed_us: Times, rate_hz: float) -> Times:
    return np.ceil((elapsed_us - SLACK_US) * rate_hz / SECOND_US).astype(np.int64)


def is_present(values: Floats) -> NDArray[np.bool_]:
    present: NDArray[np.bool_] = (np.abs(values) < _LARGEST) & (values != MISSING)
    return present


def held_each_second(piece: Piece) -> Piece:
    """A slow numeric as one value a second, each held for its own period but no longer than a minute."""
    due_s = np.arange(piece.first, piece.first + len(piece.values) + 1) / piece.rate_hz
    edges_s = np.rint(due_s).astype(np.int64)
    periods_s = np.diff(edges_s)
    values = np.repeat(piece.values, periods_s)
    values[np.arange(edges_s[0], edges_s[-1]) - np.repeat(edges_s[:-1], periods_s) >= LONGEST_HOLD_S] = np.nan
    return Piece(piece.origin_us, 1.0, int(edges_s[0]), values)
