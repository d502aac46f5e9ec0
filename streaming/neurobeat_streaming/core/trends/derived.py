"""The channels that are derived from others: heart rate, CPP, PRx, RAP and the ICP dose."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_streaming.core.chunks import HOUR_US, Floats
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import HeartOutput, Mask
from neurobeat_streaming.core.trends.grid import (
    DECIMALS,
    EPOCH_S,
    EPOCH_US,
    MAX_LAG_EPOCHS,
    MAX_WAIT_US,
    EpochJoin,
    EpochMeans,
    PairedMeans,
    epoch_end_us,
    watermark_us,
)
from neurobeat_streaming.core.trends.means import CleanedMeans

_MINUTE_MS = 60_000

_LOW_CPP_MMHG = 60.0

CORRELATION_EPOCHS = 30
_MIN_CORRELATION_PAIRS = 15
_MIN_SD = 1e-5  # Below this, a channel is constant apart from rounding, and has no correlation.

_DOSE_THRESHOLD_MMHG = 22.0
_EPOCH_H = EPOCH_US / HOUR_US


@saved(name="HeartRate")
@dataclass
class HeartRate:
    """Computes the heart rate of each epoch from the RR intervals that end in it, if they cover half of it."""

    rr_ms: dict[int, list[float]] = field(default_factory=dict)  # The intervals of each open epoch, by its end.
    until_us: int | None = None  # All epochs up to this time are closed.

    def push(self, heart: HeartOutput) -> EpochMeans:
        """Add beats, and return the heart rate of the epochs in which all beats are decided."""
        for time_us, rr_ms in zip(heart.beats.times_us.tolist(), heart.beats.rr_ms.tolist(), strict=True):
            if math.isfinite(rr_ms) and (self.until_us is None or time_us >= self.until_us):
                self.rr_ms.setdefault(epoch_end_us(time_us), []).append(rr_ms)
        if heart.decided_us is None or (self.until_us is not None and heart.decided_us < self.until_us + EPOCH_US):
            return EpochMeans(until_us=self.until_us)
        return self._close(heart.decided_us // EPOCH_US * EPOCH_US)

    def finish(self, heart: HeartOutput) -> EpochMeans:
        """Add the last beats, and also close the open epochs that have enough intervals."""
        closed = self.push(heart)
        covered_us = [end_us for end_us, rr_ms in self.rr_ms.items() if _covers_half_epoch(rr_ms)]
        if not covered_us:
            return closed
        closed_early = self._close(max(covered_us))
        return EpochMeans(closed.values | closed_early.values, self.until_us)

    def _close(self, until_us: int) -> EpochMeans:
        self.until_us = until_us if self.until_us is None else max(until_us, self.until_us)
        rates = {}
        for end_us in sorted(self.rr_ms):
            if end_us > self.until_us:
                break
            rr_ms = self.rr_ms.pop(end_us)
            if _covers_half_epoch(rr_ms):
                rates[end_us] = round(_MINUTE_MS * len(rr_ms) / sum(rr_ms), DECIMALS)
        return EpochMeans(rates, self.until_us)


@saved(name="Perfusion")
@dataclass
class ComputedCpp:
    """Computes cerebral perfusion pressure (CPP) as ABP minus ICP.

    The mean of a damped arterial line is about right, so it is used where it shows that CPP is low.
    """

    pairing: EpochJoin = field(default_factory=EpochJoin)
    damped_us: list[int] = field(default_factory=list)  # The epochs waiting in `pairing` whose ABP was damped.

    def push(self, abp: CleanedMeans, icp: EpochMeans) -> EpochMeans:
        """Add means, and return CPP for the epochs that have just received both."""
        damped_us = {*self.damped_us, *abp.damped}
        pairs = self.pairing.push(EpochMeans(abp.values | abp.damped, abp.until_us), icp)
        self.damped_us = sorted(damped_us & self.pairing.left.keys())
        new_pairs = list(zip(pairs.ends_us, pairs.left, pairs.right, strict=True))[pairs.first_new :]
        cpp = {end_us: round(abp_mmhg - icp_mmhg, DECIMALS) for end_us, abp_mmhg, icp_mmhg in new_pairs}
        doubtful_us = {end_us for end_us in damped_us & cpp.keys() if cpp[end_us] >= _LOW_CPP_MMHG}
        return EpochMeans(cpp, pairs.until_us).without(doubtful_us)


@saved(name="SuppliedPerfusion")
@dataclass
class SuppliedCpp:
    """Drops a supplied CPP in the epochs in which ICP or ABP has a fault.

    A monitor keeps computing CPP during a flush or a zeroing, so its CPP waits for artefact rejection on both lines.
    """

    waiting: dict[int, float] = field(default_factory=dict)
    spoilt_us: list[int] = field(default_factory=list)  # The epochs with a fault whose CPP is not yet released.

    def push(self, cpp: EpochMeans, abp: CleanedMeans, icp: CleanedMeans, wait_us: int) -> EpochMeans:
        """Add means, and return the supplied CPP of the epochs in which both lines were checked and had no fault."""
        faulty_us = {*self.spoilt_us, *abp.fault_seconds, *icp.fault_seconds}
        self.waiting |= cpp.values
        checked_us = watermark_us([cpp, abp, icp], wait_us)
        if cpp.until_us is None or checked_us is None:
            self.spoilt_us = sorted(faulty_us)[-MAX_LAG_EPOCHS:]
            return EpochMeans()
        until_us = min(checked_us, cpp.until_us)
        released = {end_us: self.waiting.pop(end_us) for end_us in list(self.waiting) if end_us <= until_us}
        self.spoilt_us = sorted(end_us for end_us in faulty_us if end_us > until_us)[-MAX_LAG_EPOCHS:]
        return EpochMeans(released, until_us).without(faulty_us)


@saved(name="Correlation")
@dataclass
class MovingCorrelation:
    """Computes the Pearson correlation of two channels' means over the last 5 min, as used for PRx and RAP."""

    pairing: EpochJoin = field(default_factory=lambda: EpochJoin(CORRELATION_EPOCHS * EPOCH_US + MAX_WAIT_US))

    def push(self, left: EpochMeans, right: EpochMeans) -> EpochMeans:
        """Add means, and return the correlation, where it is defined, at each epoch that has just received both."""
        pairs = self.pairing.push(left.without(left.sparse_us), right.without(right.sparse_us))
        if not pairs.has_new:
            return EpochMeans(until_us=pairs.until_us)
        means, is_included = _trailing_means(pairs)
        correlations = zip(pairs.ends_us[pairs.first_new :], _pearson(means, is_included).tolist(), strict=True)
        return EpochMeans({end_us: value for end_us, value in correlations if not math.isnan(value)}, pairs.until_us)


@saved(name="Dose")
@dataclass
class IcpDose:
    """Adds up the ICP dose, which is the area of ICP above 22 mmHg, since the start of the stay."""

    total_mmhg_h: float = 0.0

    def push(self, icp: EpochMeans) -> EpochMeans:
        """Add means of ICP, and return the running total at each of them."""
        totals = {}
        for end_us, mean in icp.values.items():
            self.total_mmhg_h += max(mean - _DOSE_THRESHOLD_MMHG, 0) * _EPOCH_H
            totals[end_us] = round(self.total_mmhg_h, DECIMALS)
        return EpochMeans(totals, icp.until_us)


def dose_mmhg_h(icp_means: ArrayLike, threshold: float = _DOSE_THRESHOLD_MMHG) -> float:
    """Compute the ICP dose: the area of 10 s means of ICP above a threshold in mmHg. A NaN adds nothing."""
    excess_mmhg = np.fmax(np.asarray(icp_means, np.float64) - threshold, 0)
    return float(excess_mmhg.sum() * _EPOCH_H)


def _covers_half_epoch(rr_ms: list[float]) -> bool:
    return sum(rr_ms) >= EPOCH_S * 1000 / 2


def _trailing_means(pairs: PairedMeans) -> tuple[Floats, Mask]:
    """Return the last 30 pairs up to each new one, as channel x new pair x lag, and which lie within its 5 min."""
    ends_us = np.array(pairs.ends_us)
    lagged = np.arange(pairs.first_new, len(ends_us))[:, None] - np.arange(CORRELATION_EPOCHS)
    indices = np.maximum(lagged, 0)
    starts_us = ends_us[pairs.first_new :, None] - CORRELATION_EPOCHS * EPOCH_US
    is_included = (lagged >= 0) & (ends_us[indices] > starts_us)
    return np.array([pairs.left, pairs.right]).take(indices, axis=1), is_included


def _pearson(means: Floats, is_included: Mask) -> Floats:
    """Compute all the correlations at once, because `np.corrcoef` on each takes several times as long."""
    counts = is_included.sum(axis=1)
    averages = (means * is_included).sum(axis=2) / counts
    centred = (means - averages[..., None]) * is_included
    squares = (centred**2).sum(axis=2)
    is_defined = (counts >= _MIN_CORRELATION_PAIRS) & (squares.min(axis=0) > counts * _MIN_SD**2)
    scales = np.where(is_defined, np.sqrt(squares[0] * squares[1]), np.nan)
    correlations: Floats = ((centred[0] * centred[1]).sum(axis=1) / scales).round(DECIMALS)
    return correlations
