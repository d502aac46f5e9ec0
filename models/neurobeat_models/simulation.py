"""RR intervals drawn from any of the models."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_models.garch.likelihood import MEAN_ABSOLUTE_SHOCK
from neurobeat_models.long_memory import fractional_difference
from neurobeat_models.series import Floats

_LEAST_BURN_IN = 2000


def simulate(
    beats: int,
    *,
    d: float = 0.0,
    phi: ArrayLike = (),
    u: float = 0.0,
    v: float = 0.0,
    xi: float | None = None,
    innovation_ms: float = 10.0,
    mean_ms: float = 800.0,
    seed: int | np.random.Generator | None = None,
) -> Floats:
    """Draw RR intervals in ms from ARFIMA(len(phi), d, 0) with Gaussian shocks.

    The variance is constant by default, ARCH(1) with `u`, GARCH(1, 1) with `u` and `v`, and EGARCH(1, 1) where `xi`
    is given too. `innovation_ms` is the long-run standard deviation of the residuals; for EGARCH, its geometric mean.
    """
    from scipy.signal import lfilter  # Takes a second, which a fit should not pay.

    polynomial = np.concatenate(([1], -np.atleast_1d(np.asarray(phi, dtype=np.float64))))
    _check(beats, d, polynomial, u, v, xi, innovation_ms)
    shocks = np.random.default_rng(seed).standard_normal(beats + max(beats, _LEAST_BURN_IN)).tolist()
    residuals = list(_garch(shocks, u, v) if xi is None else _egarch(shocks, u, v, xi))
    series = fractional_difference(lfilter([1], polynomial, residuals), -d)[-beats:]
    intervals_ms: Floats = mean_ms + innovation_ms * (series - series.mean())
    return intervals_ms


def _check(
    beats: int, d: float, polynomial: Floats, u: float, v: float, xi: float | None, innovation_ms: float
) -> None:
    if not (beats >= 1 and -1 <= d <= 2 and 0 < innovation_ms < math.inf):
        raise ValueError(
            f"Need beats >= 1, d from -1 to 2 and innovation_ms > 0, not {beats}, {d} and {innovation_ms}."
        )
    if not (np.isfinite(polynomial).all() and (np.abs(np.roots(polynomial)) < 1).all()):
        raise ValueError(f"phi must describe a stable autoregression, which {(-polynomial[1:]).tolist()} does not.")
    if xi is None and not (u >= 0 and v >= 0 and u + v < 1):
        raise ValueError(f"GARCH needs u >= 0, v >= 0 and u + v < 1, not u = {u} and v = {v}.")
    if xi is not None and not (0 <= v < 1 and abs(u) <= 2 and abs(xi) <= 2):
        raise ValueError(f"EGARCH needs 0 <= v < 1, and u and xi within 2 of 0, not v = {v}, u = {u} and xi = {xi}.")


def _garch(shocks: list[float], u: float, v: float) -> Iterator[float]:
    variance = 1.0
    for shock in shocks:
        yield shock * math.sqrt(variance)
        variance = 1 - u - v + (u * shock * shock + v) * variance


def _egarch(shocks: list[float], u: float, v: float, xi: float) -> Iterator[float]:
    log_variance = 0.0
    for shock in shocks:
        yield shock * math.exp(log_variance / 2)
        log_variance = v * log_variance + u * (abs(shock) - MEAN_ABSOLUTE_SHOCK) + xi * shock
