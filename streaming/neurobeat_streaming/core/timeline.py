"""Joins a channel's chunks into unbroken runs, so that no later stage can tell where the input was cut."""

from dataclasses import dataclass

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats, Samples
from neurobeat_streaming.core.saving import saved

LONGEST_FILLED_GAP_US = 10 * SECOND_US
LARGEST_DRIFT_US = SECOND_US


@dataclass(frozen=True)
class Piece:
    """The next values of a run. Sample i of the run lies i / rate_hz after origin_us; `first` is 0 in a new run."""

    origin_us: int
    rate_hz: float
    first: int
    values: Floats


@saved(name="Timeline")
@dataclass
class Timeline:
    """Drops what was seen before, fills short gaps with NaN, and starts a new run after a long gap or a new rate."""

    origin_us: int = 0
    rate_hz: float = 0.0
    count: int = 0
    stated_end_us: int = 0

    @property
    def end_us(self) -> int:
        return self.origin_us + round(self.count * SECOND_US / self.rate_hz)

    def place(self, chunk: Samples) -> Piece | None:
        """Return what is new in the chunk, if anything."""
        if self._is_continued_by(chunk):
            return self._extend(chunk)
        if self.count:
            chunk = chunk.cut(chunk.count_before(max(self.end_us, self.stated_end_us)))
        if not len(chunk):
            return None
        self.origin_us, self.rate_hz, self.count, self.stated_end_us = chunk.start_us, chunk.rate_hz, 0, chunk.start_us
        return self._extend(chunk)

    def _is_continued_by(self, chunk: Samples) -> bool:
        return (
            chunk.rate_hz == self.rate_hz
            and chunk.start_us - self.stated_end_us <= LONGEST_FILLED_GAP_US
            and abs(self.stated_end_us - self.end_us) <= max(LARGEST_DRIFT_US, SECOND_US / self.rate_hz)
        )

    def _extend(self, chunk: Samples) -> Piece | None:
        # Against the sender's last stamp, not our own count: a drifting clock would otherwise put steps into RR.
        missing = round((chunk.start_us - self.stated_end_us) * self.rate_hz / SECOND_US)
        values = chunk.values[max(-missing, 0) :]
        if not len(values):
            return None
        if missing > 0:
            values = np.concatenate([np.full(missing, np.nan), values])
        piece = Piece(self.origin_us, self.rate_hz, self.count, values)
        self.count += len(values)
        self.stated_end_us = chunk.end_us
        return piece
