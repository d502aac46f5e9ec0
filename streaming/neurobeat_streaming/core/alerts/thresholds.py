"""Every number that decides an alert, with the range that it may be set to."""

from dataclasses import dataclass, field
from typing import Any


def _setting(default: float, lowest: float, highest: float, description: str) -> Any:
    return field(default=default, metadata={"lowest": lowest, "highest": highest, "description": description})


@dataclass(frozen=True)
class Thresholds:
    plateau_wave_mmhg: float = _setting(40.0, 15, 100, "`plateau_wave` needs ICP at or above this,")
    plateau_wave_s: int = _setting(60, 10, 1800, "for this long,")
    plateau_confirmed_s: int = _setting(300, 10, 3600, "and is marked confirmed after this long.")
    icp_high_mmhg: float = _setting(22.0, 5, 60, "`icp_high` needs ICP above this,")
    icp_high_s: int = _setting(300, 10, 3600, "for this long.")
    cpp_low_mmhg: float = _setting(60.0, 20, 120, "`cpp_low` needs CPP below this,")
    cpp_low_s: int = _setting(300, 10, 3600, "for this long.")
    cpp_critical_mmhg: float = _setting(50.0, 10, 120, "`cpp_low` is high with CPP below this,")
    cpp_critical_s: int = _setting(60, 10, 3600, "for this long.")
    pbto2_low_mmhg: float = _setting(20.0, 5, 50, "`pbto2_low` needs PbtO2 below this,")
    pbto2_low_s: int = _setting(300, 10, 3600, "for this long.")
    prx_impaired: float = _setting(0.3, -0.5, 0.9, "`autoregulation_impaired` needs mean PRx above this,")
    prx_span_s: int = _setting(1800, 300, 7200, "over this span.")
    hrv_d: float = _setting(0.54, 0, 1.5, "The HRV pattern is d above this,")
    hrv_u_plus_v: float = _setting(0.9, 0, 0.999, "with u+v above this.")
    hrv_shift_windows: int = _setting(5, 1, 60, "`hrv_shift` needs the pattern in this many windows running,")
    hrv_shift_d: float = _setting(0.2, 0, 1, "and d this far over its baseline.")
    volatile_u_plus_v: float = _setting(0.65, 0.05, 0.999, "A window, or a baseline, is volatile from this u+v up.")
    volatility_seen_share: float = _setting(
        0.5, 0.05, 0.99, "`volatility_loss` needs a volatile share once above this,"
    )
    volatility_loss_share: float = _setting(0.25, 0.01, 0.9, "and now below this,")
    volatility_back_share: float = _setting(0.4, 0.01, 0.99, "and ends at this share.")
    signal_lost_s: int = _setting(60, 30, 3600, "`signal_lost` and `signal_poor` need the fault for this long.")
    feed_stalled_s: int = _setting(120, 5, 86_400, "`feed_stalled` needs no post for this long.")
    feed_lagging_s: int = _setting(900, 60, 86_400, "`feed_lagging` needs data stamped this long ago.")

    def check_order(self) -> None:
        """Only as they are set: a later change to the site's defaults must never stop a bed's alerts."""
        for lower, higher in _ORDERED:
            if getattr(self, lower) > getattr(self, higher):
                raise ValueError(
                    f"{lower} ({getattr(self, lower):g}) cannot exceed {higher} ({getattr(self, higher):g})"
                )


_ORDERED = (
    ("icp_high_mmhg", "plateau_wave_mmhg"),
    ("plateau_wave_s", "plateau_confirmed_s"),
    ("cpp_critical_mmhg", "cpp_low_mmhg"),
    ("volatility_loss_share", "volatility_back_share"),
    ("volatility_loss_share", "volatility_seen_share"),
)

DEFAULT_THRESHOLDS = Thresholds()
