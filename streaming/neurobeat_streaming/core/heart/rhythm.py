"""Rhythm classification of blocks of 64 uncorrected RR intervals.

It recognises atrial fibrillation, pacing and bigeminy. It also recognises a heart whose variability is too small to be
measured through the timing errors of a noisy ECG.
"""

from bisect import bisect_right
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import Floats, Times
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import (
    IS_ODD_SHAPE,
    IS_PACED,
    TIMING_ERROR_SHIFT,
    TIMING_ERROR_UNIT_MS,
    Codes,
    Indices,
    Mask,
)

BLOCK_BEATS = 64
MAD_PER_SD = 0.6745  # The median absolute deviation of a standard normal distribution.

# The classes of a block. These numbers are stored. In a JITTER block, timing errors hide the heart's own variability.
SINUS, FIBRILLATION, PACED, BIGEMINY, JITTER = range(5)
_NON_SINUS_REASONS = {FIBRILLATION: "fibrillation", PACED: "paced", BIGEMINY: "ectopy"}

_MAX_LAG_BEATS = 8
_MIN_KNOWN_CHANGES = 15
_MIN_FIBRILLATION_CHANGE = 0.05  # As a share of the mean interval.
_MIN_BIGEMINY_CHANGE = 0.15  # As a share of the mean interval.
_MIN_BIGEMINY_RATIO = 4  # Of the change at lag 1 to the change at lag 2.
_MAX_FIXED_RATE_SD_MS = 2.0
_MAX_JITTER_SHARE = 0.45  # In simulation, d is about 0.1 too low at this share.
_MAX_NON_SINUS_SHARE = 0.1  # Of the blocks in a window.


@saved(name="Rhythms")
@dataclass
class RhythmHistory:
    """The rhythm classes of the recent blocks of intervals."""

    rr_ms: list[float] = field(default_factory=list)  # The intervals of the block that is not yet full.
    traits: list[int] = field(default_factory=list)  # The annotation flags of their beats.
    ends_us: list[int] = field(default_factory=list)  # The time of each full block's last beat.
    kinds: list[int] = field(default_factory=list)  # The class of each full block.

    @property
    def current_reason(self) -> str | None:
        """The key in REASONS if the last two blocks have the same rhythm, and it is not sinus rhythm."""
        if len(self.kinds) < 2 or self.kinds[-1] != self.kinds[-2]:
            return None
        return _NON_SINUS_REASONS.get(self.kinds[-1])

    def push(self, times_us: Times, rr_ms: Floats, flags: Codes) -> None:
        """Add the intervals that are not NaN, and classify each block that they fill."""
        is_measured = np.isfinite(rr_ms)
        buffered = len(self.rr_ms)
        self.rr_ms += rr_ms[is_measured].tolist()
        self.traits += flags[is_measured].tolist()
        count = len(self.rr_ms) // BLOCK_BEATS * BLOCK_BEATS
        if count:
            shape = (-1, BLOCK_BEATS)
            self.kinds += classify_blocks(np.reshape(self.rr_ms[:count], shape), np.reshape(self.traits[:count], shape))
            self.ends_us += times_us[is_measured][BLOCK_BEATS - 1 - buffered :: BLOCK_BEATS].tolist()
            del self.rr_ms[:count]
            del self.traits[:count]

    def reason_to_withhold(self, start_us: int, end_us: int) -> str | None:
        """Return the key in REASONS if the blocks that end in a span show that it must not be fitted."""
        classes = self.kinds[bisect_right(self.ends_us, start_us) : bisect_right(self.ends_us, end_us)]
        non_sinus_count = sum(map(classes.count, _NON_SINUS_REASONS))
        if non_sinus_count > _MAX_NON_SINUS_SHARE * len(classes):
            return _NON_SINUS_REASONS[max(_NON_SINUS_REASONS, key=classes.count)]
        return "noise" if classes.count(JITTER) > len(classes) / 2 else None

    def trim(self, beats: int) -> None:
        """Drop the blocks that are not needed to cover this number of the latest beats."""
        kept = beats // BLOCK_BEATS + 2
        del self.ends_us[:-kept]
        del self.kinds[:-kept]


def classify_blocks(rr_ms: Floats, flags: Indices) -> list[int]:
    """Return the class of each block. Both arrays have a row for each block."""
    is_fixed_rate = _fixed_rate_residual_ms(rr_ms) < np.minimum(rr_ms.std(axis=1) + 0.01, _MAX_FIXED_RATE_SD_MS)
    has_spikes = np.mean(flags & IS_PACED > 0, axis=1) > 0.5

    relative_rr = rr_ms / rr_ms.mean(axis=1, keepdims=True)
    is_near_odd_beat = flags & IS_ODD_SHAPE > 0
    is_near_odd_beat[:, 1:] |= is_near_odd_beat[:, :-1].copy()
    changes = _lower_tercile_changes(np.where(is_near_odd_beat, np.nan, relative_rr))
    is_fibrillation = changes.min(axis=1) > _MIN_FIBRILLATION_CHANGE
    is_bigeminy = changes[:, 0] > np.maximum(_MIN_BIGEMINY_CHANGE, _MIN_BIGEMINY_RATIO * changes[:, 1])

    conditions = [is_fixed_rate | has_spikes, is_bigeminy, is_fibrillation, _is_mostly_jitter(rr_ms, flags)]
    classes: list[int] = np.select(conditions, [PACED, BIGEMINY, FIBRILLATION, JITTER], SINUS).tolist()
    return classes


def _is_mostly_jitter(rr_ms: Floats, flags: Indices) -> Mask:
    """Return whether timing errors explain too much of the variance of the changes in RR."""
    errors_ms = (flags >> TIMING_ERROR_SHIFT) * TIMING_ERROR_UNIT_MS
    jitter_variance = 4 * np.mean(errors_ms**2, axis=1)  # Each change depends on the times of four beats.
    changes_ms = np.sort(np.abs(rr_ms[:, 3:] - rr_ms[:, :-3]), axis=1)
    change_sd_ms = changes_ms[:, changes_ms.shape[1] // 2] / MAD_PER_SD
    return np.asarray(jitter_variance > _MAX_JITTER_SHARE * change_sd_ms**2)


def _fixed_rate_residual_ms(rr_ms: Floats) -> Floats:
    """Return the SD of the beat times about a straight line.

    It stays small at a fixed pacing rate, because timing errors do not accumulate as a heart's own changes do.
    """
    times_ms = np.cumsum(rr_ms, axis=1)
    beats = np.arange(BLOCK_BEATS) - (BLOCK_BEATS - 1) / 2
    slopes = np.sum(times_ms * beats, axis=1, keepdims=True) / np.sum(beats**2)
    return np.asarray(np.std(times_ms - slopes * beats, axis=1))


def _lower_tercile_changes(relative_rr: Floats) -> Floats:
    """Return the lower tercile of the absolute changes in RR, as block x lag. It is NaN where too few are known.

    Breathing and ectopy repeat at some lag, or leave most intervals unchanged. Fibrillation does neither.
    """
    beats = np.arange(_MAX_LAG_BEATS, BLOCK_BEATS)
    lagged_beats = beats - np.arange(1, _MAX_LAG_BEATS + 1)[:, None]
    changes = np.sort(np.abs(relative_rr[:, None, beats] - relative_rr[:, lagged_beats]), axis=2)
    known_counts = np.isfinite(changes).sum(axis=2, keepdims=True)
    terciles = np.take_along_axis(changes, known_counts // 3, axis=2)
    return np.where(known_counts >= _MIN_KNOWN_CHANGES, terciles, np.nan)[:, :, 0]
