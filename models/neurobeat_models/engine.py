"""The two engines that can carry out the method's steps: compiled kernels, and statsmodels with arch."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from neurobeat_models.autoregression import Autoregression
from neurobeat_models.garch.model import Model, Volatility
from neurobeat_models.series import Complexes, Floats

EngineName = Literal["numba", "arch"]


class Engine(NamedTuple):
    name: EngineName
    has_unit_root: Callable[[Floats, float], bool]
    local_whittle: Callable[[Complexes], float]
    select_autoregression: Callable[[Floats, tuple[int, int]], Autoregression]
    ljung_box: Callable[[Floats, int, int], float]
    fit_volatility: Callable[[Autoregression, Model], Volatility]
    find_poles: Callable[[Floats], Complexes]
