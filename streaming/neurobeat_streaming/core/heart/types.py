"""What the heart stage returns.

The choices that the heart stage leaves open.

The one sampling grid on which all leads are worked, whatever their own rates.

What the detector passes on: beats, and the quality of the signal between them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US, Floats, Times
from neurobeat_streaming.core.codec import saved

# A beat's status is an index into this. Add at the end only: the indices are saved.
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
NORMAL, FIRST, ECTOPIC, MISSED, EXTRA, LONG, SHORT, POOR_SIGNAL, AFTER_ECTOPIC, MERGED, ODD = range(len(STATUSES))

# Why there is no fresh d. These are the values of `HeartStatus.state`, beside "ok" and "collecting", and of
# `Window.withheld`.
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


@saved(name="Beats")
@dataclass(frozen=True)
class Beats:
    """Decided beats, in strictly rising time. `rr_ms` is the interval that ends at each, after repair, or NaN.

    `modelled_ms` is what windows hold in its place. The two differ only at some repaired beats.
    """

    times_us: Times
    rr_ms: Floats
    status: NDArray[np.uint8]
    modelled_ms: Floats


@saved(name="Window")
@dataclass(frozen=True)
class Window:
    """Intervals to fit, or the reason why they must not be. `repaired` marks the intervals that were not measured."""

    start_us: int
    end_us: int
    rr_ms: Floats
    repaired: NDArray[np.bool_]
    withheld: str | None


@saved(name="HeartStatus")
@dataclass(frozen=True)
class HeartStatus:
    """Whether windows are being fitted (`state` is "ok") and, if not, why: a short code and a sentence for a nurse."""

    state: str
    message: str


@dataclass(frozen=True)
class HeartOutput:
    """No later output holds a beat before `decided_us`, which is None until the first chunk."""

    beats: Beats
    windows: list[Window]
    decided_us: int | None


REPAIR_RULES = ("pattern", "mad", "median_sd")


@saved(name="HeartSettings")
@dataclass(frozen=True)
class HeartSettings:
    """The first window closes at `shortest_window_beats`. It grows to `longest_window_beats`, and then slides."""

    repair_rule: str = "pattern"
    shortest_window_beats: int = 1024
    longest_window_beats: int = 2048
    hop_beats: int = 64
    largest_repaired_share: float = 0.05
    longest_gap_s: float = 10.0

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


GRID_HZ = 125
STEP_US = 8000
MAX_LEAD_SKEW_US = 5_000_000  # How far one lead may run ahead while it waits for another.

# Bits of a sample's flags.
ABSENT, STILL, RAILED, SPIKE = 1, 2, 4, 8
FAULTS = ABSENT | STILL | RAILED

Singles = NDArray[np.float32]
Codes = NDArray[np.uint8]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


@saved(name="Stretch")
@dataclass(frozen=True)
class EcgBlock:
    """Filtered ECG from grid index `first` on: one lead, or a row for each."""

    first: int
    signal: Singles
    flags: Codes

    @property
    def stop(self) -> int:
        return self.first + int(self.signal.shape[-1])

    def since(self, index: int) -> "EcgBlock":
        skipped = max(index - self.first, 0)
        return EcgBlock(self.first + skipped, self.signal[..., skipped:], self.flags[..., skipped:])

    def joined(self, later: "EcgBlock") -> "EcgBlock":
        signal = np.concatenate((self.signal, later.signal), axis=-1)
        return EcgBlock(self.first, signal, np.concatenate((self.flags, later.flags), axis=-1))


def blank(first: int, leads: int, length: int) -> EcgBlock:
    flags = np.empty((leads, length), np.uint8)
    flags.fill(ABSENT)
    return EcgBlock(first, np.zeros((leads, length), np.float32), flags)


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
