"""The 125 Hz sampling grid to which every ECG lead is resampled, and blocks of ECG on that grid."""

from dataclasses import dataclass

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import Codes, Float32s

GRID_HZ = 125
GRID_PERIOD_US = SECOND_US // GRID_HZ

# The bits of a sample's flags.
SAMPLE_MISSING = 1
SAMPLE_FLAT = 2
SAMPLE_CLIPPED = 4
SAMPLE_SPIKE = 8  # A pacing spike was suppressed here.
SAMPLE_FAULTS = SAMPLE_MISSING | SAMPLE_FLAT | SAMPLE_CLIPPED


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
