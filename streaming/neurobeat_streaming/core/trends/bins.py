"""Where a run's samples lie in time, and which of them count.

Sums a channel over ticks of 0.1 s: fine enough to show a pulse, and small to save at any sampling rate.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US, Floats, RunPiece, Times
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.trends.grid import EPOCH_S, EPOCH_US, MAX_HOLD_S, epoch_end_us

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


def held_each_second(piece: RunPiece) -> RunPiece:
    """A slow numeric as one value a second, each held for its own period but no longer than a minute."""
    due_s = np.arange(piece.first, piece.first + len(piece.values) + 1) / piece.rate_hz
    edges_s = np.rint(due_s).astype(np.int64)
    periods_s = np.diff(edges_s)
    values = np.repeat(piece.values, periods_s)
    values[np.arange(edges_s[0], edges_s[-1]) - np.repeat(edges_s[:-1], periods_s) >= MAX_HOLD_S] = np.nan
    return RunPiece(piece.origin_us, 1.0, int(edges_s[0]), values)


TICK_HZ = 10
_TICK_US = SECOND_US // TICK_HZ
_PER_STEP = EPOCH_S * TICK_HZ
_MOST_HELD = 512


def is_enough(covered_s: float) -> bool:
    return covered_s >= EPOCH_S / 2 - 1e-6


@dataclass(frozen=True)
class Steps:
    """Consecutive closed steps, as arrays of step x second x tick.

    An area is the signal's integral over a tick. `jitter` grows with how far the signal moves inside the tick.
    """

    ends_us: range
    rates_hz: list[float]
    areas: Floats
    covered_s: Floats
    jitter: Floats


@saved(name="Ticks")
@dataclass
class Ticks:
    """Samples wait in `held` and are summed by whole ticks, so that rounding cannot depend on how they were cut.

    `sums` has the open step's three arrays so far, and `slowest_hz` the lowest rate that went into them.
    """

    until_us: int | None = None
    origin_us: int = 0
    rate_hz: float = 1.0
    first: int = 0
    held: Floats = field(default_factory=lambda: np.empty(0))
    sums: Floats | None = None
    slowest_hz: float = math.inf

    def push(self, piece: RunPiece) -> list[Steps]:
        closed = [] if piece.first else self._start_run(piece)
        self.held = np.concatenate([self.held, (piece if piece.rate_hz >= 1 else held_each_second(piece)).values])
        if len(self.held) > _MOST_HELD or self.first + len(self.held) >= self._index(EPOCH_US):
            closed += self._sum_held(whole_ticks=True)
        return closed

    def finish(self) -> list[Steps]:
        self._sum_held(whole_ticks=False)
        return self._close_early() if self.sums is not None and is_enough(self.sums[1].sum()) else []

    @property
    def _opens_us(self) -> int:
        return self.until_us or 0

    @property
    def _held_hz(self) -> float:
        return max(self.rate_hz, 1.0)

    def _index(self, into_step_us: int) -> int:
        return index_at(self._opens_us + into_step_us - self.origin_us, self._held_hz)

    def _start_run(self, piece: RunPiece) -> list[Steps]:
        self._sum_held(whole_ticks=False)
        opens_us = epoch_end_us(piece.origin_us + SLACK_US) - EPOCH_US
        closed = []
        if self.until_us is None or opens_us > self.until_us:
            closed = self._close_early()
            self.until_us = opens_us
        self.origin_us, self.rate_hz, self.first = piece.origin_us, piece.rate_hz, 0
        return closed

    def _sum_held(self, *, whole_ticks: bool) -> list[Steps]:
        if not len(self.held):
            return []
        edges = self._edges()
        reached = max(int(np.searchsorted(edges, len(self.held), side="right")) - 1, 0)
        stop = min(max(int(edges[reached]), 0), len(self.held)) if whole_ticks else len(self.held)
        sums = _sums_between(self.held[:stop], np.minimum(np.maximum(edges, 0), stop)) / self._held_hz
        self.first, self.held = self.first + stop, self.held[stop:].copy()
        return self._add(sums.reshape(len(sums), -1, _PER_STEP), reached // _PER_STEP)

    def _edges(self) -> Times:
        """Where in `held` each tick starts, from the open step to one that the samples do not complete."""
        beyond_s = max(self.first + len(self.held) - self._index(0), 0) / self._held_hz
        ticks = np.arange((int((beyond_s + 1) // EPOCH_S) + 1) * _PER_STEP + 1)
        return indices_at(self._opens_us - self.origin_us + ticks * _TICK_US, self._held_hz) - self.first

    def _add(self, sums: Floats, complete: int) -> list[Steps]:
        if self.sums is not None:
            sums[:, 0] += self.sums
        closed = [self._close(sums[:, :complete], self.rate_hz)] if complete else []
        if sums[1, complete:].any():
            self.sums, self.slowest_hz = sums[:, complete].copy(), min(self.slowest_hz, self.rate_hz)
        return closed

    def _close_early(self) -> list[Steps]:
        return [] if self.sums is None else [self._close(self.sums[:, None], self.slowest_hz)]

    def _close(self, sums: Floats, rate_hz: float) -> Steps:
        count = sums.shape[1]
        ends_us = range(self._opens_us + EPOCH_US, self._opens_us + (count + 1) * EPOCH_US, EPOCH_US)
        rates_hz = [min(self.slowest_hz, rate_hz)] + [rate_hz] * (count - 1)
        self.until_us, self.sums, self.slowest_hz = ends_us[-1], None, math.inf
        return Steps(ends_us, rates_hz, *sums.reshape(len(sums), count, EPOCH_S, TICK_HZ))


def _sums_between(values: Floats, edges: Times) -> Floats:
    """From each edge to the next: the sum of the values present, their number, and the sum of their moves."""
    sums = np.zeros((3, len(edges) - 1))
    sums[1] = edges[1:] - edges[:-1]
    filled = np.flatnonzero(sums[1])
    starts, present = edges[filled], is_present(values)
    if has_holes := not present.all():
        values = np.where(present, values, 0.0)
        sums[1, filled] = np.add.reduceat(present, starts, dtype=np.float64)
    moves = np.empty(len(values))
    np.subtract(values[1:], values[:-1], out=moves[1:])
    moves[starts] = 0.0
    if has_holes:
        moves[1:] *= present[1:] & present[:-1]
    sums[0, filled], sums[2, filled] = (
        np.add.reduceat(values, starts),
        np.add.reduceat(np.abs(moves, out=moves), starts),
    )
    return sums
