"""What the detector passes on: beats, and the quality of the signal between them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US

LONGEST_INTERVAL_US = 3 * SECOND_US

GRADES = ("good", "noisy", "clipped", "flat", "missing")
GOOD, NOISY, CLIPPED, FLAT, MISSING = range(len(GRADES))

# A table of marks has a row for each, in rising time. GRADE is that of the stretch since the mark before.
Marks = NDArray[np.int64]
TIME_US, GRADE, TRAITS = range(3)

# Bits of TRAITS. A mark that is not a BEAT only says that time has passed without one. UNLINKED starts a new chain.
BEAT, ODD_SHAPE, AFTER_SPIKE, UNLINKED = 1, 2, 4, 8

# The next four bits hold the likely error of the beat's time.
ERROR_SHIFT, ERROR_UNIT_MS, LARGEST_ERROR = 4, 0.2, 15

NO_MARKS: Marks = np.zeros((0, 3), np.int64)


@dataclass(frozen=True)
class Decided:
    """No later mark comes before `until_us`."""

    marks: Marks
    until_us: int | None


def joined(tables: list[Marks]) -> Marks:
    filled = [table for table in tables if len(table)]
    return np.concatenate(filled) if len(filled) > 1 else filled[0] if filled else NO_MARKS
