"""Runs a job on the engine asked for, and on the libraries where the compiled kernels fail."""

from collections.abc import Callable
from typing import TypeVar

from neurobeat_models.autoregression import autoregressions
from neurobeat_models.diagnostics import has_unit_root, ljung_box
from neurobeat_models.engine import Engine
from neurobeat_models.errors import ConvergenceError
from neurobeat_models.garch.optimize import fit_volatility
from neurobeat_models.long_memory import local_whittle
from neurobeat_models.spectrum import find_poles

Result = TypeVar("Result")

COMPILED = Engine(
    name="numba",
    has_unit_root=has_unit_root,
    local_whittle=local_whittle,
    select_autoregression=lambda series, orders: next(autoregressions(series, orders)),
    ljung_box=ljung_box,
    fit_volatility=fit_volatility,
    find_poles=find_poles,
)


def run_on(engine: str, job: Callable[[Engine], Result]) -> Result:
    if engine not in ("numba", "arch"):
        raise ValueError(f'The engine must be "numba" or "arch", not {engine!r}.')
    if engine == "numba":
        try:
            return job(COMPILED)
        except ConvergenceError:
            pass
    from neurobeat_models import engine_arch  # Takes seconds, so only when needed.

    with engine_arch.guarded():
        return job(engine_arch.LIBRARIES)
