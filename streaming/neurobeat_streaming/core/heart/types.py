"""The settings and results of the heart stage: beats, windows and status.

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
