"""The trends stage: the 10 s means of every channel, and the channels that are computed from them.

`stage.Trends` runs the steps in this order:

1. `bins` sums each channel in bins of 100 ms, and groups them into the 10 s epochs of `grid`.
2. `pressure_features` and `artefacts` find the artefacts in ICP and ABP.
3. `means` computes each epoch's mean, and AMP, without the artefacts.
4. `derived` and `cppopt` compute heart rate, CPP, PRx, RAP, the ICP dose and CPPopt. `grid` joins their inputs.
"""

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
