"""Cerebral perfusion pressure, computed or supplied."""

from dataclasses import dataclass, field

from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.trends.grid import DECIMALS, MEMORY_US, STEP_US, Closed, settled_us
from neurobeat_streaming.core.trends.means import Measured
from neurobeat_streaming.core.trends.pairing import Pairing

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
            self.spoilt_us = sorted(spoilt_us)[-(MEMORY_US // STEP_US) :]
            return Closed()
        until_us = min(judged_us, cpp.until_us)
        judged = {end_us: self.waiting.pop(end_us) for end_us in list(self.waiting) if end_us <= until_us}
        self.spoilt_us = sorted(end_us for end_us in spoilt_us if end_us > until_us)[-(MEMORY_US // STEP_US) :]
        return Closed(judged, until_us).without(spoilt_us)
