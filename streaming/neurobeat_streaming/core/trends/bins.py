"""Binning: sums a channel's samples in bins of 100 ms, and groups the bins into 10 s epochs.

The bins are short enough to show the pulse of a pressure, and they keep the checkpoint small at any sampling rate.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats, RunPiece, Times
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.trends.grid import EPOCH_S, EPOCH_US, MAX_HOLD_S, epoch_end_us

BIN_HZ = 10
_BIN_US = SECOND_US // BIN_HZ
_BINS_PER_EPOCH = EPOCH_S * BIN_HZ


_MISSING_VALUE = -99999.0
_MAX_VALUE = 1e15  # No real quantity is this large, and the square of anything smaller is finite.
# Timestamps are rounded to a microsecond, so a sample that belongs on an edge may lie just before it.
_EDGE_TOLERANCE_US = 2
_MAX_BUFFERED_SAMPLES = 512

# The first axis of an array of sums, in the order of the fields of `Epochs`.
_AREA, _COVERAGE, _LINE_LENGTH = range(3)


@dataclass(frozen=True)
class Epochs:
    """The bins of consecutive closed epochs. Each array has the shape epoch x second x bin."""

    ends_us: range
    rates_hz: list[float]  # The lowest sampling rate in each epoch.
    areas: Floats  # The integral of the signal over the bin.
    covered_s: Floats  # The time for which the bin has samples.
    line_lengths: Floats  # The sum of the absolute differences within the bin, divided by the sampling rate.


@saved(name="Ticks")
@dataclass
class Bins:
    """Sums one channel into bins, and returns each epoch when it closes.

    Only whole bins are summed, so that rounding does not depend on how the samples were divided into chunks.
    """

    until_us: int | None = None  # The start of the open epoch.
    origin_us: int = 0  # The start of the current run.
    rate_hz: float = 1.0
    first: int = 0  # The index in the run of `held[0]`.
    held: Floats = field(default_factory=lambda: np.empty(0))  # The samples that are not yet summed.
    sums: Floats | None = None  # The open epoch's area, coverage and line length in each bin.
    slowest_hz: float = math.inf  # The lowest sampling rate that went into `sums`.

    def push(self, piece: RunPiece) -> list[Epochs]:
        """Add the next samples, and return the epochs that they close."""
        closed = [] if piece.first else self._start_run(piece)
        values = piece.values if piece.rate_hz >= 1 else _sample_and_hold(piece)
        self.held = np.concatenate([self.held, values])
        if len(self.held) > _MAX_BUFFERED_SAMPLES or self.first + len(self.held) >= self._index_at(EPOCH_US):
            closed += self._sum_buffer(whole_bins=True)
        return closed

    def finish(self) -> list[Epochs]:
        """Close the open epoch if it has enough samples for a mean."""
        self._sum_buffer(whole_bins=False)
        if self.sums is not None and has_enough_coverage(self.sums[_COVERAGE].sum()):
            return self._close_early()
        return []

    @property
    def _epoch_start_us(self) -> int:
        return self.until_us or 0

    @property
    def _buffer_hz(self) -> float:
        """The rate of `held`, in which a slow numeric has one value a second."""
        return max(self.rate_hz, 1.0)

    def _index_at(self, offset_us: int) -> int:
        """Return the index in the run of the first sample at or after an offset into the open epoch."""
        return sample_index(self._epoch_start_us + offset_us - self.origin_us, self._buffer_hz)

    def _start_run(self, piece: RunPiece) -> list[Epochs]:
        """Switch to a new run. If it starts after the open epoch, close that epoch."""
        self._sum_buffer(whole_bins=False)
        epoch_start_us = epoch_end_us(piece.origin_us + _EDGE_TOLERANCE_US) - EPOCH_US
        closed = []
        if self.until_us is None or epoch_start_us > self.until_us:
            closed = self._close_early()
            self.until_us = epoch_start_us
        self.origin_us = piece.origin_us
        self.rate_hz = piece.rate_hz
        self.first = 0
        return closed

    def _sum_buffer(self, *, whole_bins: bool) -> list[Epochs]:
        """Move samples from `held` into the bins. With `whole_bins`, those of an incomplete bin stay."""
        if not len(self.held):
            return []
        edges = self._bin_edges()
        complete_bins = max(int(np.searchsorted(edges, len(self.held), side="right")) - 1, 0)
        stop = min(max(int(edges[complete_bins]), 0), len(self.held)) if whole_bins else len(self.held)
        clipped_edges = np.minimum(np.maximum(edges, 0), stop)
        sums = _sum_bins(self.held[:stop], clipped_edges) / self._buffer_hz
        self.first += stop
        self.held = self.held[stop:].copy()
        return self._accumulate(sums.reshape(len(sums), -1, _BINS_PER_EPOCH), complete_bins // _BINS_PER_EPOCH)

    def _bin_edges(self) -> Times:
        """Return where each bin starts in `held`, from the open epoch to one that the samples do not complete."""
        reached_s = max(self.first + len(self.held) - self._index_at(0), 0) / self._buffer_hz
        epochs = int((reached_s + 1) // EPOCH_S) + 1
        elapsed_us = self._epoch_start_us - self.origin_us + np.arange(epochs * _BINS_PER_EPOCH + 1) * _BIN_US
        return _sample_indices(elapsed_us, self._buffer_hz) - self.first

    def _accumulate(self, sums: Floats, complete_epochs: int) -> list[Epochs]:
        """Add sums that start at the open epoch, close the complete epochs, and keep the sums of the next one."""
        if self.sums is not None:
            sums[:, 0] += self.sums
        closed = [self._close(sums[:, :complete_epochs], self.rate_hz)] if complete_epochs else []
        if sums[_COVERAGE, complete_epochs:].any():
            self.sums = sums[:, complete_epochs].copy()
            self.slowest_hz = min(self.slowest_hz, self.rate_hz)
        return closed

    def _close_early(self) -> list[Epochs]:
        return [] if self.sums is None else [self._close(self.sums[:, None], self.slowest_hz)]

    def _close(self, sums: Floats, rate_hz: float) -> Epochs:
        count = sums.shape[1]
        first_end_us = self._epoch_start_us + EPOCH_US
        ends_us = range(first_end_us, first_end_us + count * EPOCH_US, EPOCH_US)
        rates_hz = [min(self.slowest_hz, rate_hz)] + [rate_hz] * (count - 1)
        self.until_us = ends_us[-1]
        self.sums = None
        self.slowest_hz = math.inf
        return Epochs(ends_us, rates_hz, *sums.reshape(len(sums), count, EPOCH_S, BIN_HZ))


def has_enough_coverage(covered_s: float) -> bool:
    """Return whether samples that cover this time are enough for a mean, which needs half of the epoch."""
    return covered_s >= EPOCH_S / 2 - 1e-6


def sample_index(elapsed_us: int, rate_hz: float) -> int:
    """Return the index of the first sample at or after a time, which is counted from the start of the run."""
    return math.ceil((elapsed_us - _EDGE_TOLERANCE_US) * rate_hz / SECOND_US)


def _sample_indices(elapsed_us: Times, rate_hz: float) -> Times:
    """Compute `sample_index` for an array of times."""
    return np.ceil((elapsed_us - _EDGE_TOLERANCE_US) * rate_hz / SECOND_US).astype(np.int64)


def _sample_and_hold(piece: RunPiece) -> Floats:
    """Resample a slow numeric to 1 Hz. Each value is held for one sampling period, but no longer than MAX_HOLD_S."""
    times_s = np.arange(piece.first, piece.first + len(piece.values) + 1) / piece.rate_hz
    edges_s = np.rint(times_s).astype(np.int64)
    periods_s = np.diff(edges_s)
    values = np.repeat(piece.values, periods_s)
    ages_s = np.arange(edges_s[0], edges_s[-1]) - np.repeat(edges_s[:-1], periods_s)
    values[ages_s >= MAX_HOLD_S] = np.nan
    return values


def _sum_bins(values: Floats, edges: Times) -> Floats:
    """Return the sum, the count and the line length of the values that are present between each edge and the next."""
    sums = np.zeros((3, len(edges) - 1))
    sums[_COVERAGE] = edges[1:] - edges[:-1]
    filled = np.flatnonzero(sums[_COVERAGE])
    starts = edges[filled]
    is_present = (np.abs(values) < _MAX_VALUE) & (values != _MISSING_VALUE)
    has_missing = not is_present.all()
    if has_missing:
        values = np.where(is_present, values, 0.0)
        sums[_COVERAGE, filled] = np.add.reduceat(is_present, starts, dtype=np.float64)
    differences = np.empty(len(values))
    np.subtract(values[1:], values[:-1], out=differences[1:])
    differences[starts] = 0.0
    if has_missing:
        differences[1:] *= is_present[1:] & is_present[:-1]
    sums[_AREA, filled] = np.add.reduceat(values, starts)
    sums[_LINE_LENGTH, filled] = np.add.reduceat(np.abs(differences, out=differences), starts)
    return sums
