"""Uses supplied beats for as long as they come, and detected ones elsewhere."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Times
from neurobeat_streaming.core.heart.marks import (
    BEAT,
    GOOD,
    GRADE,
    LONGEST_INTERVAL_US,
    MISSING,
    NO_MARKS,
    TIME_US,
    TRAITS,
    UNLINKED,
    Decided,
    Marks,
    joined,
)
from neurobeat_streaming.core.saving import saved

HANDOVER_US = 5 * SECOND_US  # Detected beats fill any longer silence of the supplied ones.
PATIENCE_US = 15 * SECOND_US  # How far one source may run ahead while it waits for the other.
SAME_BEAT_US = 200_000

_SUPPLIED = 1 << 8


@saved(name="Sources")
@dataclass
class Sources:
    supplied_us: Times = field(default_factory=lambda: np.zeros(0, np.int64))
    detected: Marks = field(default_factory=NO_MARKS.copy)
    last_supplied_us: int | None = None
    last_mark_us: int | None = None
    was_supplied: bool = False
    until_us: int | None = None

    def push(self, chunks: Sequence[BeatTimes], detected: Decided, final: bool) -> Decided:
        for chunk in chunks:
            self._keep(chunk.times_us)
        if self.last_supplied_us is None and not len(self.supplied_us):
            if len(detected.marks):
                self.last_mark_us = int(detected.marks[-1, TIME_US])
            self.until_us = detected.until_us
            return detected
        self.detected = joined([self.detected, detected.marks])
        until_us = self._ready_us(detected.until_us, final)
        self.until_us = until_us if self.until_us is None else max(until_us, self.until_us)
        return Decided(self._linked(self._take(self.until_us, final)), self.until_us)

    def _keep(self, times_us: Times) -> None:
        newest_us = self.supplied_us[-1] + 1 if len(self.supplied_us) else self.until_us
        fresh = times_us if newest_us is None else times_us[times_us >= newest_us]
        self.supplied_us = np.concatenate((self.supplied_us, np.unique(fresh)))

    def _ready_us(self, detected_us: int | None, final: bool) -> int:
        supplied_us = int(self.supplied_us[-1] if len(self.supplied_us) else self.last_supplied_us or 0) + 1
        if detected_us is None:
            return supplied_us
        if final or abs(supplied_us - detected_us) > PATIENCE_US:
            return max(supplied_us, detected_us)
        return min(supplied_us, detected_us)

    def _take(self, until_us: int, final: bool) -> Marks:
        count = int(np.searchsorted(self.detected[:, TIME_US], until_us))
        detected, self.detected = self.detected[:count], self.detected[count:].copy()
        detected = detected[self._is_uncovered(detected[:, TIME_US], until_us if final else None)]
        count = int(np.searchsorted(self.supplied_us, until_us))
        supplied = np.empty((count, 3), np.int64)
        supplied[:, TIME_US], supplied[:, GRADE], supplied[:, TRAITS] = self.supplied_us[:count], GOOD, BEAT | _SUPPLIED
        if count:
            self.last_supplied_us, self.supplied_us = int(self.supplied_us[count - 1]), self.supplied_us[count:].copy()
        marks = joined([supplied, detected])
        return marks[np.argsort(marks[:, TIME_US], kind="stable")]

    def _is_uncovered(self, times_us: Times, end_us: int | None) -> Times:
        far = 2**61
        before = -far if self.last_supplied_us is None else self.last_supplied_us
        edges = np.concatenate(([before], self.supplied_us, [far]))
        after = np.searchsorted(edges, times_us).clip(1)
        earlier, later = edges[after - 1], edges[after]
        silent = np.minimum(later, far if end_us is None else end_us) - earlier > HANDOVER_US
        return np.flatnonzero(silent & (times_us - earlier > SAME_BEAT_US) & (later - times_us > SAME_BEAT_US))

    def _linked(self, marks: Marks) -> Marks:
        """The two sources mark different points of a beat, so no interval runs from one to the other."""
        if not len(marks):
            return marks
        times_us, supplied = marks[:, TIME_US], marks[:, TRAITS] & _SUPPLIED > 0
        waits_us = np.diff(times_us, prepend=times_us[0] if self.last_mark_us is None else self.last_mark_us)
        marks[supplied & (waits_us > LONGEST_INTERVAL_US), GRADE] = MISSING
        marks[np.diff(supplied, prepend=self.was_supplied), TRAITS] |= UNLINKED
        self.last_mark_us, self.was_supplied = int(times_us[-1]), bool(supplied[-1])
        return marks
