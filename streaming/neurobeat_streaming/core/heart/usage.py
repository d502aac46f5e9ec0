"""Adds up how long the signal had each grade."""

from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.heart.grid import Indices
from neurobeat_streaming.core.heart.kernels import kernel
from neurobeat_streaming.core.heart.marks import BEAT, FLAT, GOOD, GRADE, GRADES, TIME_US, TRAITS, Decided, Marks
from neurobeat_streaming.core.saving import saved

LASTING_US = 5 * SECOND_US


@saved(name="Usage")
@dataclass
class Usage:
    totals_us: Indices = field(default_factory=lambda: np.zeros(len(GRADES), np.int64))
    counted_us: int | None = None
    until_us: int = 0
    grade: int = FLAT
    good_until_us: int | None = None

    @property
    def seconds(self) -> dict[str, float]:
        totals_us = self.totals_us.copy()
        if self.counted_us is not None:
            totals_us[self.grade] += max(self.until_us - self.counted_us, 0)
        return dict(zip(GRADES, (totals_us / SECOND_US).tolist(), strict=True))

    @property
    def lasting_fault(self) -> str | None:
        """The grade of the signal, if it has been poor for more than a moment."""
        if self.grade == GOOD or not self.totals_us.any():
            return None
        if self.good_until_us is not None and self.until_us - self.good_until_us < LASTING_US:
            return None
        return GRADES[self.grade]

    def push(self, decided: Decided, start_us: int) -> None:
        self.until_us = decided.until_us or 0
        if len(decided.marks):
            counted_us = start_us if self.counted_us is None else self.counted_us
            self.counted_us, self.grade, last_good = _count(decided.marks, counted_us, self.totals_us)
            if last_good >= 0:
                self.good_until_us = int(decided.marks[last_good, TIME_US])


@kernel
def _count(marks: Marks, counted_us: int, totals_us: Indices) -> tuple[int, int, int]:
    last_good = -1
    for row in range(len(marks)):
        totals_us[marks[row, GRADE]] += max(marks[row, TIME_US] - counted_us, 0)
        counted_us = marks[row, TIME_US]
        if marks[row, GRADE] == GOOD and marks[row, TRAITS] & BEAT:
            last_good = row
    return counted_us, marks[-1, GRADE], last_good
