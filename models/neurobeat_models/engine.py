"""The interface of an engine, which is one implementation of the numerical steps of a fit.

`engine_numba` implements it with compiled kernels, and `engine_arch` with statsmodels, arch and scipy.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

from neurobeat_models.autoregression import Autoregression
from neurobeat_models.garch.model import VarianceModel, VolatilityFit
from neurobeat_models.series import Complexes, Floats

EngineName = Literal["numba", "arch"]


class Engine(NamedTuple):
    """The functions that carry out the tests and estimates of a fit."""

    name: EngineName
    # (series, significance) -> whether the ADF test fails to reject a unit root
    has_unit_root: Callable[[Floats, float], bool]
    # (Fourier transform at the lowest frequencies above 0) -> d
    local_whittle: Callable[[Complexes], float]
    # (series, minimum and maximum order) -> the AR fit with the lowest AIC
    select_autoregression: Callable[[Floats, tuple[int, int]], Autoregression]
    # (series, degrees of freedom, number of fitted parameters) -> p-value
    ljung_box: Callable[[Floats, int, int], float]
    # (least-squares AR fit, variance model) -> the joint maximum-likelihood fit
    fit_volatility: Callable[[Autoregression, VarianceModel], VolatilityFit]
    # (AR coefficients) -> poles
    find_poles: Callable[[Floats], Complexes]
