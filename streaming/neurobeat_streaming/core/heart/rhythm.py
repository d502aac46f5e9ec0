"""Recognises rhythms that are not sinus, or too still for the ECG to measure, in blocks of unrepaired intervals."""

import bisect
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import Floats, Times
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import (
    AFTER_SPIKE,
    ERROR_SHIFT,
    ERROR_UNIT_MS,
    ODD_SHAPE,
    Codes,
    Indices,
    Mask,
)

BLOCK_BEATS = 64
SINUS, FIBRILLATION, PACED, BIGEMINY, BLURRED = range(5)
_NAMES = {FIBRILLATION: "fibrillation", PACED: "paced", BIGEMINY: "ectopy"}

LONGEST_PERIOD = 8
IRREGULAR_SHARE = 0.05
ALTERNATING_SHARE = 0.15
FEWEST_CHANGES = 15
FIXED_RATE_MS = 2.0
LARGEST_OTHER_SHARE = 0.1
LARGEST_JITTER_SHARE = 0.45  # In simulation, d then reads about 0.1 too low.


@saved(name="Rhythms")
@dataclass
class Rhythms:
    """The rhythm of recent blocks, by the time of their last beat."""

    rr_ms: list[float] = field(default_factory=list)
    traits: list[int] = field(default_factory=list)
    ends_us: list[int] = field(default_factory=list)
    kinds: list[int] = field(default_factory=list)

    @property
    def present(self) -> str | None:
        """The rhythm of the last two blocks, if they agree that it is not sinus."""
        return _NAMES.get(self.kinds[-1]) if self.kinds[-2:] == self.kinds[-1:] * 2 and self.kinds else None

    def push(self, times_us: Times, rr_ms: Floats, traits: Codes) -> None:
        measured = np.isfinite(rr_ms)
        held = len(self.rr_ms)
        self.rr_ms += rr_ms[measured].tolist()
        self.traits += traits[measured].tolist()
        if whole := len(self.rr_ms) // BLOCK_BEATS * BLOCK_BEATS:
            shape = (-1, BLOCK_BEATS)
            self.kinds += classify_blocks(np.reshape(self.rr_ms[:whole], shape), np.reshape(self.traits[:whole], shape))
            self.ends_us += times_us[measured][BLOCK_BEATS - 1 - held :: BLOCK_BEATS].tolist()
            del self.rr_ms[:whole], self.traits[:whole]

    def prevailing(self, start_us: int, end_us: int) -> str | None:
        """The reason why a span must not be fitted, if there is one."""
        kinds = self.kinds[bisect.bisect_right(self.ends_us, start_us) : bisect.bisect_right(self.ends_us, end_us)]
        if sum(map(kinds.count, _NAMES)) > LARGEST_OTHER_SHARE * len(kinds):
            return _NAMES[max(_NAMES, key=kinds.count)]
        return "noise" if kinds.count(BLURRED) > len(kinds) / 2 else None

    def forget_all_but(self, beats: int) -> None:
        kept = beats // BLOCK_BEATS + 2
        del self.ends_us[:-kept], self.kinds[:-kept]


def classify_blocks(rr_ms: Floats, traits: Indices) -> list[int]:
    """The rhythm of each row."""
    fixed_rate = _straying_ms(rr_ms) < np.minimum(rr_ms.std(axis=1) + 0.01, FIXED_RATE_MS)
    paced = fixed_rate | (np.mean(traits & AFTER_SPIKE > 0, axis=1) > 0.5)
    shares = rr_ms / rr_ms.mean(axis=1, keepdims=True)
    odd = traits & ODD_SHAPE > 0
    odd[:, 1:] |= odd[:, :-1].copy()
    changes = _usual_changes(np.where(odd, np.nan, shares))
    fibrillating = changes.min(axis=1) > IRREGULAR_SHARE
    alternating = changes[:, 0] > np.maximum(ALTERNATING_SHARE, 4 * changes[:, 1])
    found = [paced, alternating, fibrillating, _is_blurred(rr_ms, traits)]
    kinds: list[int] = np.select(found, [PACED, BIGEMINY, FIBRILLATION, BLURRED], SINUS).tolist()
    return kinds


def _is_blurred(rr_ms: Floats, traits: Indices) -> Mask:
    """Whether errors of timing explain most of the changes. Each change is made of four beats' times."""
    jitter = 4 * np.mean(((traits >> ERROR_SHIFT) * ERROR_UNIT_MS) ** 2, axis=1)
    changes_ms = np.sort(np.abs(rr_ms[:, 3:] - rr_ms[:, :-3]), axis=1)
    return np.asarray(jitter > LARGEST_JITTER_SHARE * (changes_ms[:, changes_ms.shape[1] // 2] / 0.6745) ** 2)


def _straying_ms(rr_ms: Floats) -> Floats:
    """How far the beats stray from a perfect clock. Errors of timing do not add up, as a heart's own changes do."""
    times_ms = np.cumsum(rr_ms, axis=1)
    beats = np.arange(BLOCK_BEATS) - (BLOCK_BEATS - 1) / 2
    slopes = np.sum(times_ms * beats, axis=1, keepdims=True) / np.sum(beats**2)
    return np.asarray(np.std(times_ms - slopes * beats, axis=1))


def _usual_changes(shares: Floats) -> Floats:
    """The lower tercile of the changes at each lag, or NaN if too few are known.

    Breathing and ectopy repeat at some lag, or leave most intervals alone. Fibrillation does neither.
    """
    beats = np.arange(LONGEST_PERIOD, BLOCK_BEATS)
    earlier = beats - np.arange(1, LONGEST_PERIOD + 1)[:, None]
    changes = np.sort(np.abs(shares[:, None, beats] - shares[:, earlier]), axis=2)
    known = np.isfinite(changes).sum(axis=2, keepdims=True)
    return np.where(known >= FEWEST_CHANGES, np.take_along_axis(changes, known // 3, axis=2), np.nan)[:, :, 0]
