"""Ten-second means of one channel, be it a waveform or a slow numeric."""

import math
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats, Samples
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.timeline import Piece, Timeline
from neurobeat_streaming.core.trends.grid import STEP_S, STEP_US, Closed, step_end_us

LONGEST_HOLD_S = 60
# Wide on purpose: a range must never erase an emergency.
RANGES = {"icp": (-15.0, 150.0), "abp": (15.0, 250.0)}
# Stamps are rounded to a microsecond, so a sample meant to lie on an edge may fall just short of it.
_SLACK_US = 2


@saved
@dataclass
class ChannelMeans:
    """Keeps the open step's samples, not their sum, whose rounding would depend on how the input was cut."""

    channel: str
    timeline: Timeline = field(default_factory=Timeline)
    until_us: int | None = None
    held: Floats = field(default_factory=lambda: np.empty(0))
    held_s: float = 0.0

    def push(self, chunks: list[Samples]) -> Closed:
        closed: dict[int, float] = {}
        for chunk in chunks:
            if piece := self.timeline.place(chunk):
                closed |= self._add(piece if piece.rate_hz >= 1 else _held_each_second(piece))
        return Closed(closed, self.until_us)

    def finish(self) -> Closed:
        return Closed(self._close() if self._has_enough else {}, self.until_us)

    @property
    def _has_enough(self) -> bool:
        return self.held_s >= STEP_S / 2 - 1e-6

    def _add(self, piece: Piece) -> dict[int, float]:
        closed: dict[int, float] = {}
        first_us = piece.origin_us + round(piece.first * SECOND_US / piece.rate_hz)
        opens_us = step_end_us(first_us + _SLACK_US) - STEP_US
        if self.until_us is None or opens_us > self.until_us:
            closed = self._close()
            self.until_us = opens_us
        while True:
            start, stop = _index(piece, self.until_us), _index(piece, self.until_us + STEP_US)
            self._hold(piece.values[start:stop], piece.rate_hz)
            if stop > len(piece.values):
                return closed
            closed |= self._close()

    def _hold(self, values: Floats, rate_hz: float) -> None:
        present = values[np.isfinite(values)]
        self.held = np.concatenate([self.held, present])
        self.held_s += len(present) / rate_hz

    def _close(self) -> dict[int, float]:
        if self.until_us is None:
            return {}
        mean = round(float(self.held.mean()), 6) if self._has_enough else math.nan
        self.until_us += STEP_US
        self.held, self.held_s = np.empty(0), 0.0
        lowest, highest = RANGES.get(self.channel, (-math.inf, math.inf))
        return {self.until_us: mean} if lowest <= mean <= highest else {}


def _index(piece: Piece, time_us: int) -> int:
    """Where in the piece the first sample at or after that time lies, or would lie."""
    return max(math.ceil((time_us - _SLACK_US - piece.origin_us) * piece.rate_hz / SECOND_US) - piece.first, 0)


def _held_each_second(piece: Piece) -> Piece:
    """A slow numeric as one value a second, each held for its own period but no longer than a minute."""
    due_s = np.arange(piece.first, piece.first + len(piece.values) + 1) / piece.rate_hz
    edges_s = np.rint(due_s).astype(np.int64)
    periods_s = np.diff(edges_s)
    values = np.repeat(piece.values, periods_s)
    values[np.arange(edges_s[0], edges_s[-1]) - np.repeat(edges_s[:-1], periods_s) >= LONGEST_HOLD_S] = np.nan
    return Piece(piece.origin_us, 1.0, int(edges_s[0]), values)
