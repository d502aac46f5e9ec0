"""ICP dose: the area of ICP above a threshold."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.trends.grid import DECIMALS, STEP_S, Closed

_THRESHOLD_MMHG = 22.0
_STEP_H = STEP_S / 3600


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
