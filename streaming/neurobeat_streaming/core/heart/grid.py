"""The one sampling grid on which all leads are worked, whatever their own rates."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.saving import saved

GRID_HZ = 125
STEP_US = 8000
PATIENCE_US = 5_000_000  # How far one lead may run ahead while it waits for another.

# Bits of a sample's flags.
ABSENT, STILL, RAILED, SPIKE = 1, 2, 4, 8
FAULTS = ABSENT | STILL | RAILED

Singles = NDArray[np.float32]
Codes = NDArray[np.uint8]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


@saved(name="Stretch")
@dataclass(frozen=True)
class Stretch:
    """Filtered ECG from grid index `first` on: one lead, or a row for each."""

    first: int
    signal: Singles
    flags: Codes

    @property
    def stop(self) -> int:
        return self.first + int(self.signal.shape[-1])

    def since(self, index: int) -> "Stretch":
        skipped = max(index - self.first, 0)
        return Stretch(self.first + skipped, self.signal[..., skipped:], self.flags[..., skipped:])

    def joined(self, later: "Stretch") -> "Stretch":
        signal = np.concatenate((self.signal, later.signal), axis=-1)
        return Stretch(self.first, signal, np.concatenate((self.flags, later.flags), axis=-1))


def blank(first: int, leads: int, length: int) -> Stretch:
    flags = np.empty((leads, length), np.uint8)
    flags.fill(ABSENT)
    return Stretch(first, np.zeros((leads, length), np.float32), flags)
