"""Beat annotations: the table of beat times, signal quality grades and flags that the detector produces."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US

MAX_RR_US = 3 * SECOND_US  # No RR interval is measured between beats that are further apart.

# The grades of signal quality, from best to worst. Their indices are stored.
GRADES = ("good", "noisy", "clipped", "flat", "missing")
GOOD, NOISY, CLIPPED, FLAT, MISSING = range(len(GRADES))

# A table has a row for each annotation, in order of time, and these columns. GRADE describes the signal since the
# previous annotation.
Annotations = NDArray[np.int64]
TIME_US, GRADE, FLAGS = range(3)

# The low four bits of FLAGS.
IS_BEAT = 1  # An annotation without this flag only says that time has passed with no beat.
IS_ODD_SHAPE = 2  # The beat does not match the template of the usual beat.
IS_PACED = 4  # The beat follows a pacing spike.
IS_RUN_START = 8  # No RR interval may be measured from the previous beat to this one.

# The next four bits of FLAGS hold the estimated error of the beat's time.
TIMING_ERROR_SHIFT = 4
TIMING_ERROR_UNIT_MS = 0.2
MAX_TIMING_ERROR_UNITS = 15

NO_ANNOTATIONS: Annotations = np.zeros((0, 3), np.int64)


@dataclass(frozen=True)
class DetectorOutput:
    """The annotations that have become final since the previous output."""

    annotations: Annotations
    until_us: int | None  # No later output has an annotation before this time.


def concatenate_annotations(tables: list[Annotations]) -> Annotations:
    """Concatenate tables of annotations. If only one of them has rows, it is returned without a copy."""
    filled = [table for table in tables if len(table)]
    if len(filled) > 1:
        return np.concatenate(filled)
    return filled[0] if filled else NO_ANNOTATIONS
