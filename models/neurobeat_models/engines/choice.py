"""Runs a job on the engine asked for, and on the libraries where the compiled kernels fail."""

from collections.abc import Callable
from typing import TypeVar

from neurobeat_models.engines import Engine
from neurobeat_models.errors import ConvergenceError
from neurobeat_models.mean.autoregression import autoregressions
from neurobeat_models.mean.unit_root import has_unit_root
from neurobeat_models.mean.whiteness import ljung_box
from neurobeat_models.mean.whittle import local_whittle
from neurobeat_models.spectra.roots import find_poles
from neurobeat_models.volatility.search import fit_volatility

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
    from neurobeat_models.engines import libraries  # Takes seconds, so only when needed.

    with libraries.guarded():
        return job(libraries.LIBRARIES)
