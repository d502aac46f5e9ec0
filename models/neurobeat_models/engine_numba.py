"""The default engine, made of numba kernels, and the fallback to the arch engine when it does not converge."""

from collections.abc import Callable
from typing import TypeVar

from neurobeat_models.autoregression import fit_autoregressions
from neurobeat_models.diagnostics import has_unit_root, ljung_box
from neurobeat_models.engine import Engine
from neurobeat_models.errors import ConvergenceError
from neurobeat_models.garch.optimize import fit_volatility
from neurobeat_models.long_memory import local_whittle
from neurobeat_models.spectrum import find_poles

Result = TypeVar("Result")

NUMBA_ENGINE = Engine(
    name="numba",
    has_unit_root=has_unit_root,
    local_whittle=local_whittle,
    select_autoregression=lambda series, orders: next(fit_autoregressions(series, orders)),
    ljung_box=ljung_box,
    fit_volatility=fit_volatility,
    find_poles=find_poles,
)


def run_with_engine(engine_name: str, compute: Callable[[Engine], Result]) -> Result:
    """Call `compute` with the named engine. If the numba engine does not converge, call it again with arch."""
    if engine_name not in ("numba", "arch"):
        raise ValueError(f'The engine must be "numba" or "arch", not {engine_name!r}.')
    if engine_name == "numba":
        try:
            return compute(NUMBA_ENGINE)
        except ConvergenceError:
            pass
    from neurobeat_models import engine_arch  # This import takes seconds, so it is done only when needed.

    with engine_arch.library_context():
        return compute(engine_arch.ARCH_ENGINE)
