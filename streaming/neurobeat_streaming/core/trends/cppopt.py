"""The `cppopt` channel: the perfusion pressure at which PRx has lately been lowest."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US, Times
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.trends.grid import DECIMALS, LONGEST_WAIT_US, STEP_US, Closed
from neurobeat_streaming.core.trends.pairing import Pairing, Pairs
from neurobeat_streaming.core.trends.parabolas import (
    BLOCK_STEPS,
    FEWEST_BLOCKS,
    HISTORY_STEPS,
    History,
    optimum_of,
    windows_of,
)

# The windows are hours long, and a fit is the dearest part of the trends.
_REFIT_US = 120 * SECOND_US
_FIRST_FIT_US = (FEWEST_BLOCKS - 1) * BLOCK_STEPS * STEP_US


@saved(name="Cppopt")
@dataclass
class Cppopt:
    """Fits every 2 min, and gives the latest value at every step that has CPP and PRx.

    `bins` and `z` are the history up to `newest_us`.
    """

    pairing: Pairing = field(default_factory=lambda: Pairing(LONGEST_WAIT_US))
    bins: NDArray[np.uint8] = field(default_factory=lambda: History.empty(0).bins)
    z: NDArray[np.int16] = field(default_factory=lambda: History.empty(0).z)
    newest_us: int = 0
    first_us: int | None = None
    due_us: int | None = None
    cpp_mmhg: float | None = None

    def push(self, cpp: Closed, prx: Closed) -> Closed:
        pairs = self.pairing.push(cpp, prx)
        return Closed(self._follow(pairs) if pairs.ends_us else {}, pairs.until_us)

    def _follow(self, pairs: Pairs) -> dict[int, float]:
        ends_us, steps = np.array(pairs.ends_us), History.of(np.array(pairs.left), np.array(pairs.right))
        # A late channel can still fill in the first steps, and the fits must be timed from the same one.
        self.first_us = pairs.ends_us[0] if self.first_us is None else min(self.first_us, pairs.ends_us[0])
        values, written = {}, 0
        for index, end_us in enumerate(pairs.ends_us[pairs.new :], pairs.new):
            if end_us >= (self.first_us + _FIRST_FIT_US if self.due_us is None else self.due_us):
                self._write(ends_us, steps, slice(written, index + 1))
                written = index + 1
                self.due_us, self.cpp_mmhg = end_us + _REFIT_US, self._fit()
            if self.cpp_mmhg is not None:
                values[end_us] = self.cpp_mmhg
        if written < len(ends_us):
            self._write(ends_us, steps, slice(written, None))
        return values

    def _write(self, ends_us: Times, steps: History, part: slice) -> None:
        self._advance(int(ends_us[part][-1]))
        ages = (self.newest_us - ends_us[part]) // STEP_US
        recent = ages < HISTORY_STEPS
        self.bins[ages[recent]], self.z[ages[recent]] = steps.bins[part][recent], steps.z[part][recent]

    def _advance(self, end_us: int) -> None:
        steps = (end_us - self.newest_us) // STEP_US if len(self.bins) else HISTORY_STEPS
        if steps <= 0:
            return
        fresh = History.empty(min(steps, HISTORY_STEPS))
        self.bins = np.concatenate([fresh.bins, self.bins])[:HISTORY_STEPS]
        self.z = np.concatenate([fresh.z, self.z])[:HISTORY_STEPS]
        self.newest_us = end_us

    def _fit(self) -> float | None:
        optimum = optimum_of(windows_of(History(self.bins, self.z)))
        return None if isinstance(optimum, str) else round(optimum.cpp_mmhg, DECIMALS)
