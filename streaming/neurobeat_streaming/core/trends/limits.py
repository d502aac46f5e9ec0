"""What each pressure can be in a patient. Wide on purpose: a limit must never erase an emergency."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    """In mmHg, but for `lost_share`, the part of its usual size under which a pulse counts as lost.

    The range is that of a mean. A slow, strong pulse may lift one second `swing` above it, and no pulse lifts a tick
    `spike` above its step.
    """

    lowest: float
    highest: float
    swing: float
    spike: float
    rise: float
    faintest_pulse: float
    lost_share: float
    remembered_steps: int


LIMITS = {
    # An ICP pulse shrinks threefold as a plateau wave ends, so its memory is short. A clot damps a line over minutes.
    "icp": Limits(-15, 150, swing=20, spike=100, rise=5, faintest_pulse=0.05, lost_share=0.3, remembered_steps=6),
    "abp": Limits(15, 250, swing=35, spike=150, rise=30, faintest_pulse=2, lost_share=0.2, remembered_steps=30),
}
