"""The data types of the heart stage: settings, ECG blocks on the 125 Hz grid, beat annotations, beats and windows.

This module does not load numba, so any process can import it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US, Floats, Times
from neurobeat_streaming.core.codec import saved

Float32s = NDArray[np.float32]
Codes = NDArray[np.uint8]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

MAX_LEAD_SKEW_US = 5 * SECOND_US  # How far one lead may run ahead while it waits for another.

REPAIR_RULES = ("pattern", "mad", "median_sd")

# A beat's status is an index into this tuple. The indices are stored, so add a new status only at the end.
STATUSES = (
    "normal",
    "first",
    "ectopic",
    "missed",
    "extra",
    "long",
    "short",
    "poor_signal",
    "after_ectopic",
    "merged",
    "odd_shape",
)
NORMAL, FIRST, ECTOPIC, MISSED, EXTRA, LONG, SHORT, POOR_SIGNAL, AFTER_ECTOPIC, MERGED, ODD_SHAPE = range(len(STATUSES))

# The reasons why no window is fitted. The keys are the values of `RrWindow.withheld`. With "ok" and "collecting", they
# are also the values of `HeartStatus.state`.
REASONS = {
    "missing": "No ECG is arriving. Check the leads and the feed.",
    "flat": "The ECG is flat. Check the patient and the leads.",
    "clipped": "The ECG is at the limit of its range. Check the electrodes and the gain.",
    "noise": "The ECG has been too noisy to time the beats. Check the patient and the electrodes.",
    "fibrillation": "The rhythm has been irregular, as in atrial fibrillation.",
    "paced": "The rhythm has looked paced.",
    "ectopy": "Ectopic beats have been too frequent.",
    "outliers": "An interval lies outside the band that the median_sd rule allows.",
    "repairs": "Too many intervals needed repair.",
}
RHYTHM_REASONS = ("fibrillation", "paced", "ectopy")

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

GRID_HZ = 125
GRID_PERIOD_US = SECOND_US // GRID_HZ

# The bits of a sample's flags.
SAMPLE_MISSING = 1
SAMPLE_FLAT = 2
SAMPLE_CLIPPED = 4
SAMPLE_SPIKE = 8  # A pacing spike was suppressed here.
SAMPLE_FAULTS = SAMPLE_MISSING | SAMPLE_FLAT | SAMPLE_CLIPPED


@saved(name="HeartSettings")
@dataclass(frozen=True)
class HeartSettings:
    """The settings of RR correction and of the rolling windows."""

    repair_rule: str = "pattern"  # The rule of RR correction, one of REPAIR_RULES.
    shortest_window_beats: int = 1024  # The length of the first window.
    longest_window_beats: int = 2048  # The window grows to this length, and then slides.
    hop_beats: int = 64  # The number of intervals from the end of one window to the end of the next.
    largest_repaired_share: float = 0.05  # A window with a larger share of corrected intervals is withheld.
    longest_gap_s: float = 10.0  # A gap up to this length is interpolated. A longer gap restarts the window.

    def __post_init__(self) -> None:
        if self.repair_rule not in REPAIR_RULES:
            raise ValueError(f"{self.repair_rule!r} is not a repair rule. Use one of: {', '.join(REPAIR_RULES)}.")
        if not 1 <= self.hop_beats <= self.shortest_window_beats <= self.longest_window_beats:
            raise ValueError(
                f"A hop of {self.hop_beats} beats and windows of {self.shortest_window_beats} to "
                f"{self.longest_window_beats} do not fit together. Use 1 <= hop <= shortest <= longest."
            )
        if not 0 <= self.largest_repaired_share <= 1:
            raise ValueError(f"largest_repaired_share is {self.largest_repaired_share}. Use 0 to 1.")
        if not 0 <= self.longest_gap_s <= 600:
            raise ValueError(f"longest_gap_s is {self.longest_gap_s}. Use 0 to 600.")


@saved(name="Beats")
@dataclass(frozen=True)
class Beats:
    """Beats in strictly increasing order of time, each with the RR interval that ends at it."""

    times_us: Times
    rr_ms: Floats  # After RR correction. NaN where the beat has no interval.
    status: Codes  # Indices into STATUSES.
    modelled_ms: Floats  # The interval that windows use. It differs from `rr_ms` only at some corrected beats.


@saved(name="Window")
@dataclass(frozen=True)
class RrWindow:
    """A run of consecutive RR intervals for the model to fit, unless it is withheld."""

    start_us: int
    end_us: int
    rr_ms: Floats
    repaired: Mask  # True for the intervals that were corrected or interpolated.
    withheld: str | None  # The key in REASONS if the window must not be fitted.


@saved(name="HeartStatus")
@dataclass(frozen=True)
class HeartStatus:
    """Whether windows are being fitted and, if they are not, the reason."""

    state: str  # "ok", "collecting" or a key of REASONS.
    message: str  # The same as a sentence for a nurse.


@dataclass(frozen=True)
class HeartOutput:
    """The beats and windows that one call of the heart stage has completed."""

    beats: Beats
    windows: list[RrWindow]
    decided_us: int | None  # No later output has a beat before this time. None until the first chunk.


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


@saved(name="Stretch")
@dataclass(frozen=True)
class EcgBlock:
    """Consecutive samples of filtered ECG on the grid. The arrays hold one lead, or have a row for each lead."""

    first: int  # The grid index of the first sample.
    signal: Float32s
    flags: Codes

    @classmethod
    def missing(cls, first: int, leads: int, length: int) -> "EcgBlock":
        """Make a block in which every sample is 0 and flagged as missing."""
        flags = np.empty((leads, length), np.uint8)
        flags.fill(SAMPLE_MISSING)
        return cls(first, np.zeros((leads, length), np.float32), flags)

    @property
    def stop(self) -> int:
        """The grid index after the last sample."""
        return self.first + int(self.signal.shape[-1])

    def since(self, index: int) -> "EcgBlock":
        """Return the part of the block from a grid index on."""
        skipped = max(index - self.first, 0)
        return EcgBlock(self.first + skipped, self.signal[..., skipped:], self.flags[..., skipped:])

    def concatenate(self, later: "EcgBlock") -> "EcgBlock":
        """Return this block followed by the next one."""
        signal = np.concatenate((self.signal, later.signal), axis=-1)
        flags = np.concatenate((self.flags, later.flags), axis=-1)
        return EcgBlock(self.first, signal, flags)
