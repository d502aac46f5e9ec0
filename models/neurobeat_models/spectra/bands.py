"""Power by frequency band."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class BandPowers:
    """Power in the LF and HF bands and in total, in ms², and the usual ratios. NaN where one is undefined."""

    lf: float = math.nan
    hf: float = math.nan
    tp: float = math.nan
    lfn: float = math.nan
    """LF as a fraction of all power above LF's lower edge."""
    hfn: float = math.nan
    lf_hf: float = math.nan


def band_powers(lf: float, hf: float, above: float, total: float, unit_ms2: float) -> BandPowers:
    """From the power in LF, in HF, above HF and in total."""
    # A pole's share can be negative, and with it a band's sum. A power cannot.
    lf, hf, above = max(lf, 0.0), max(hf, 0.0), max(above, 0.0)
    ratios = _ratio(lf, lf + hf + above), _ratio(hf, lf + hf + above), _ratio(lf, hf)
    return BandPowers(lf * unit_ms2, hf * unit_ms2, total * unit_ms2, *ratios)


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole > 0 else math.nan
