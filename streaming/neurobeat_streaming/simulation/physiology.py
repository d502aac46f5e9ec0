"""The state of a simulated patient at one moment."""

from dataclasses import dataclass, fields
from typing import Any

BREATHING_HZ = 0.25

_RANGES = {
    "heart_rate_bpm": (25, 260),
    "sdnn_ms": (0, 200),
    "d": (-0.45, 1.4),
    "u": (0, 1),
    "v": (0, 1),
    "lf_gain": (0, 10),
    "noise_uv": (0, 2000),
    "wander_mv": (0, 5),
}


@dataclass(frozen=True)
class Physiology:
    heart_rate_bpm: float = 72.0
    sdnn_ms: float = 30.0  # Within 1024 beats: with long memory it grows with the window.
    d: float = 0.4
    u: float = 0.0
    v: float = 0.0
    lf_gain: float = 1.0  # Scales the LF peak, and so the balance.
    fibrillation: float = 0.0  # 0 or 1
    lead_off: float = 0.0  # 0 or 1
    noise_uv: float = 10.0
    wander_mv: float = 0.1
    icp_mmhg: float = 11.0
    icp_pulse_mmhg: float = 4.0
    abp_mmhg: float = 90.0
    abp_pulse_mmhg: float = 50.0
    reactivity: float = -0.2  # The correlation of slow waves in ICP with those in arterial pressure.

    def check(self) -> None:
        for name, (lowest, highest) in _RANGES.items():
            if not lowest <= (value := getattr(self, name)) <= highest:
                raise ValueError(f"{name} cannot be {value:g}. Use {lowest:g} to {highest:g}.")
        if self.u + self.v >= 1:
            raise ValueError(f"u + v cannot be {self.u:g} + {self.v:g}. Keep the sum under 1, or SDNN has no limit.")

    def towards(self, other: "Physiology", share: Any) -> "Physiology":
        """The state that share of the way to the other. An array of shares gives an array in every field."""
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return Physiology(*(mine + (theirs - mine) * share for mine, theirs in pairs))
