"""Recognises rhythms that are not sinus, in blocks of intervals as they were measured."""

import bisect
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import Floats, Times
from neurobeat_streaming.core.heart.grid import Codes, Mask
from neurobeat_streaming.core.heart.marks import AFTER_SPIKE
from neurobeat_streaming.core.saving import saved

BLOCK_BEATS = 64
SINUS, FIBRILLATION, PACED = range(3)
_NAMES = {FIBRILLATION: "fibrillation", PACED: "paced"}

LONGEST_PERIOD = 8
IRREGULAR_SHARE = 0.04
FIXED_RATE_MS = 0.25
LARGEST_OTHER_SHARE = 0.1


@saved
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
            after_spike = np.reshape(self.traits[:whole], (-1, BLOCK_BEATS)) & AFTER_SPIKE > 0
            self.kinds += classify_blocks(np.reshape(self.rr_ms[:whole], (-1, BLOCK_BEATS)), after_spike)
            self.ends_us += times_us[measured][BLOCK_BEATS - 1 - held :: BLOCK_BEATS].tolist()
            del self.rr_ms[:whole], self.traits[:whole]

    def prevailing(self, start_us: int, end_us: int) -> str | None:
        """The rhythm that rules a span out, if there is one."""
        kinds = self.kinds[bisect.bisect_right(self.ends_us, start_us) : bisect.bisect_right(self.ends_us, end_us)]
        fibrillating, paced = kinds.count(FIBRILLATION), kinds.count(PACED)
        if fibrillating + paced <= LARGEST_OTHER_SHARE * len(kinds):
            return None
        return _NAMES[FIBRILLATION if fibrillating > paced else PACED]

    def forget_all_but(self, beats: int) -> None:
        kept = beats // BLOCK_BEATS + 2
        del self.ends_us[:-kept], self.kinds[:-kept]


def classify_blocks(rr_ms: Floats, after_spike: Mask) -> list[int]:
    """The rhythm of each row."""
    paced = (after_spike.mean(axis=1) > 0.5) | (rr_ms.std(axis=1) < FIXED_RATE_MS)
    kinds: list[int] = np.where(paced, PACED, (irregularity(rr_ms) > IRREGULAR_SHARE) * FIBRILLATION).tolist()
    return kinds


def irregularity(rr_ms: Floats) -> Floats:
    """Breathing and ectopy repeat at some lag, or leave most intervals alone. Fibrillation does neither."""
    beats = np.arange(LONGEST_PERIOD, rr_ms.shape[1])
    earlier = beats - np.arange(1, LONGEST_PERIOD + 1)[:, None]
    changes = np.sort(np.abs(rr_ms[:, None, beats] - rr_ms[:, earlier]), axis=2)
    return np.asarray(changes[:, :, len(beats) // 3].min(axis=1) / rr_ms.mean(axis=1))
