"""Ten-second means of every channel, and the channels computed from them."""

from neurobeat_streaming.core.trends.cppopt import CppBin, CppoptCurve, cppopt_curve
from neurobeat_streaming.core.trends.derived import dose_mmhg_h
from neurobeat_streaming.core.trends.grid import Mean, TrendOutput
from neurobeat_streaming.core.trends.stage import UNITS, Trends, trend_unit

__all__ = [
    "UNITS",
    "CppBin",
    "CppoptCurve",
    "Mean",
    "TrendOutput",
    "Trends",
    "cppopt_curve",
    "dose_mmhg_h",
    "trend_unit",
]
