"""All that is kept of one window, as one flat row."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_models.fitting import fit
from neurobeat_models.settings import DEFAULTS, FitSettings


def _about(description: str) -> Any:
    return field(metadata={"description": description})


@dataclass(frozen=True)
class Measures:
    """One window's measures, as plain Python values. A missing number is NaN."""

    d: float = _about("Long memory of the RR series, without unit: 0 is none, and 1 is a random walk.")
    d_se: float = _about("Standard error of d, without unit.")
    d_vlf: float = _about("Long memory at very low frequencies alone, without unit; not comparable with d.")
    p: int = _about("Order of the autoregression that describes the short memory, in beats.")
    u: float = _about("How strongly one beat's surprise raises the next beat's variance, from 0 to 1.")
    v: float = _about("How much of the variance carries over to the next beat, from 0 to 1.")
    u_plus_v: float = _about("Persistence of volatility, from 0 (steady variance) to 1 (lasting bursts).")
    lfn: float = _about("LF power with long memory removed, as a fraction of the power above 0.04 Hz.")
    hfn: float = _about("HF power with long memory removed, as a fraction of the power above 0.04 Hz.")
    valid: bool = _about("Whether the model leaves uncorrelated residuals; if not, the window feeds no alert.")
    engine: str = _about("What made the fit: numba for the compiled kernels, arch for statsmodels with arch.")


def measure(
    rr_ms: ArrayLike, *, repaired: ArrayLike | None = None, engine: str = "numba", settings: FitSettings = DEFAULTS
) -> Measures:
    """Measure one window. `repaired` marks the intervals that were filled in and not measured."""
    result = fit(rr_ms, settings, engine=engine)
    return Measures(**{each.name: getattr(result, each.name) for each in fields(Measures)})


def warm_up() -> None:
    """Compile or load every kernel, so that no later window waits."""
    noise = np.random.default_rng(0).standard_normal(512)
    measure(800 + noise * np.repeat([5, 20, 5, 20], 128))
