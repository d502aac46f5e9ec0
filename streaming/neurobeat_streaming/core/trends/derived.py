"""Heart rate, from the beats.

Cerebral perfusion pressure, computed or supplied.

PRx and RAP: a moving Pearson correlation of two channels' means.

ICP dose: the area of ICP above a threshold.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import HeartOutput
from neurobeat_streaming.core.trends.grid import (
    DECIMALS,
    EPOCH_S,
    EPOCH_US,
    LONGEST_WAIT_US,
    MEMORY_US,
    Closed,
    Pairing,
    Pairs,
    epoch_end_us,
    settled_us,
)
from neurobeat_streaming.core.trends.means import Measured


@saved(name="HeartRate")
@dataclass
class HeartRate:
    """Beats a minute over the intervals that end in a step, if they cover half of it."""

    rr_ms: dict[int, list[float]] = field(default_factory=dict)
    until_us: int | None = None

    def push(self, heart: HeartOutput) -> Closed:
        for time_us, rr_ms in zip(heart.beats.times_us.tolist(), heart.beats.rr_ms.tolist(), strict=True):
            if math.isfinite(rr_ms) and (self.until_us is None or time_us >= self.until_us):
                self.rr_ms.setdefault(epoch_end_us(time_us), []).append(rr_ms)
        if heart.decided_us is None or (self.until_us is not None and heart.decided_us < self.until_us + EPOCH_US):
            return Closed(until_us=self.until_us)
        return self._close(heart.decided_us // EPOCH_US * EPOCH_US)

    def finish(self, heart: HeartOutput) -> Closed:
        closed = self.push(heart)
        full_us = [end_us for end_us, rr_ms in self.rr_ms.items() if _cover_half(rr_ms)]
        return Closed(closed.values | self._close(max(full_us)).values, self.until_us) if full_us else closed

    def _close(self, until_us: int) -> Closed:
        self.until_us = until_us if self.until_us is None else max(until_us, self.until_us)
        steps = {end_us: self.rr_ms.pop(end_us) for end_us in sorted(self.rr_ms) if end_us <= self.until_us}
        rates = {end_us: round(60_000 * len(rr) / sum(rr), DECIMALS) for end_us, rr in steps.items() if _cover_half(rr)}
        return Closed(rates, self.until_us)


def _cover_half(rr_ms: list[float]) -> bool:
    return sum(rr_ms) >= EPOCH_S * 1000 / 2


_LOW_MMHG = 60.0


@saved(name="Perfusion")
@dataclass
class Perfusion:
    """Arterial pressure less ICP. A damped line still has about the right mean, so it may show that CPP is low."""

    pairing: Pairing = field(default_factory=Pairing)
    damped_us: list[int] = field(default_factory=list)

    def push(self, abp: Measured, icp: Closed) -> Closed:
        damped_us = {*self.damped_us, *abp.damped}
        pairs = self.pairing.push(Closed(abp.values | abp.damped, abp.until_us), icp)
        self.damped_us = sorted(damped_us & self.pairing.left.keys())
        new = list(zip(pairs.ends_us, pairs.left, pairs.right, strict=True))[pairs.new :]
        cpp = {end_us: round(arterial - cranial, DECIMALS) for end_us, arterial, cranial in new}
        doubtful_us = {end_us for end_us in damped_us & cpp.keys() if cpp[end_us] >= _LOW_MMHG}
        return Closed(cpp, pairs.until_us).without(doubtful_us)


@saved(name="SuppliedPerfusion")
@dataclass
class SuppliedPerfusion:
    """A monitor goes on subtracting through a flush or a zeroing, so its CPP waits for the verdict on both lines."""

    waiting: dict[int, float] = field(default_factory=dict)
    spoilt_us: list[int] = field(default_factory=list)

    def push(self, cpp: Closed, abp: Measured, icp: Measured, wait_us: int) -> Closed:
        spoilt_us = {*self.spoilt_us, *abp.faulty, *icp.faulty}
        self.waiting |= cpp.values
        judged_us = settled_us([cpp, abp, icp], wait_us)
        if cpp.until_us is None or judged_us is None:
            self.spoilt_us = sorted(spoilt_us)[-(MEMORY_US // EPOCH_US) :]
            return Closed()
        until_us = min(judged_us, cpp.until_us)
        judged = {end_us: self.waiting.pop(end_us) for end_us in list(self.waiting) if end_us <= until_us}
        self.spoilt_us = sorted(end_us for end_us in spoilt_us if end_us > until_us)[-(MEMORY_US // EPOCH_US) :]
        return Closed(judged, until_us).without(spoilt_us)


WINDOW_STEPS = 30
_FEWEST_PAIRS = 15
# Under this a channel is constant but for rounding, and correlates with nothing.
_SMALLEST_SD = 1e-5


@saved(name="Correlation")
@dataclass
class Correlation:
    """Gives a value at each step that has both means."""

    pairing: Pairing = field(default_factory=lambda: Pairing(WINDOW_STEPS * EPOCH_US + LONGEST_WAIT_US))

    def push(self, left: Closed, right: Closed) -> Closed:
        pairs = self.pairing.push(left.without(left.sparse_us), right.without(right.sparse_us))
        if not pairs.has_new:
            return Closed(until_us=pairs.until_us)
        values = zip(pairs.ends_us[pairs.new :], _pearson(*_windows(pairs)).tolist(), strict=True)
        return Closed({end_us: value for end_us, value in values if not math.isnan(value)}, pairs.until_us)


def _windows(pairs: Pairs) -> tuple[Floats, NDArray[np.bool_]]:
    """Channel x new step x the pairs up to it, and which of those lie inside the window."""
    ends_us = np.array(pairs.ends_us)
    back = np.arange(pairs.new, len(ends_us))[:, None] - np.arange(WINDOW_STEPS)
    index = np.maximum(back, 0)
    inside = (back >= 0) & (ends_us[index] > ends_us[pairs.new :, None] - WINDOW_STEPS * EPOCH_US)
    return np.array([pairs.left, pairs.right]).take(index, axis=1), inside


def _pearson(windows: Floats, inside: NDArray[np.bool_]) -> Floats:
    """All windows at once, holes and all: `np.corrcoef` on each takes several times as long."""
    counts = inside.sum(axis=1)
    centred = (windows - ((windows * inside).sum(axis=2) / counts)[..., None]) * inside
    squares = (centred**2).sum(axis=2)
    is_defined = (counts >= _FEWEST_PAIRS) & (squares.min(axis=0) > counts * _SMALLEST_SD**2)
    scales = np.where(is_defined, np.sqrt(squares[0] * squares[1]), np.nan)
    correlations: Floats = ((centred[0] * centred[1]).sum(axis=1) / scales).round(DECIMALS)
    return correlations


_THRESHOLD_MMHG = 22.0
_STEP_H = EPOCH_S / 3600


def dose_mmhg_h(icp_means: ArrayLike, threshold: float = _THRESHOLD_MMHG) -> float:
    """The area of 10 s means of ICP above the threshold in mmHg. A missing mean (NaN) adds nothing."""
    return float(np.fmax(np.asarray(icp_means, np.float64) - threshold, 0).sum() * _STEP_H)


@saved(name="Dose")
@dataclass
class Dose:
    """The running total since the start of the stay."""

    total_mmhg_h: float = 0.0

    def push(self, icp: Closed) -> Closed:
        totals = {}
        for end_us, mean in icp.values.items():
            self.total_mmhg_h += max(mean - _THRESHOLD_MMHG, 0) * _STEP_H
            totals[end_us] = round(self.total_mmhg_h, DECIMALS)
        return Closed(totals, icp.until_us)
