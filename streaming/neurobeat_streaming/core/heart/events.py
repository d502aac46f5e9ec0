"""What the heart stage returns."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import Floats, Times
from neurobeat_streaming.core.saving import saved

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
