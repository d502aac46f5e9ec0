"""Simulation of RR intervals from ARFIMA(p, d, 0) with constant, ARCH, GARCH or EGARCH variance.

    phi(B) (1 - B)^d x[t] = e[t],   e[t] = z[t] sqrt(h[t])

z is standard normal, and `garch.model` gives the equation of the variance h for each model.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_models.garch.likelihood import MEAN_ABS_NORMAL
from neurobeat_models.long_memory import fractional_difference
from neurobeat_models.series import Floats

_MIN_BURN_IN_BEATS = 2000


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
    """Simulate RR intervals in ms from ARFIMA(len(phi), d, 0) with Gaussian shocks.

    The variance is constant by default. It is ARCH(1) with `u`, GARCH(1, 1) with `u` and `v`, and EGARCH(1, 1) if `xi`
    is given too. `innovation_ms` is the unconditional standard deviation of the residuals. For EGARCH, it is the
    geometric mean of their conditional standard deviation.
    """
    from scipy.signal import lfilter  # This import takes a second, and a fit does not need it.

    ar_polynomial = np.concatenate(([1], -np.atleast_1d(np.asarray(phi, dtype=np.float64))))
    _check_parameters(beats, d, ar_polynomial, u, v, xi, innovation_ms)
    burn_in = max(beats, _MIN_BURN_IN_BEATS)
    shocks = np.random.default_rng(seed).standard_normal(beats + burn_in).tolist()
    residuals = list(_garch_residuals(shocks, u, v) if xi is None else _egarch_residuals(shocks, u, v, xi))
    ar_series = lfilter([1], ar_polynomial, residuals)
    series = fractional_difference(ar_series, -d)[-beats:]
    rr_ms: Floats = mean_ms + innovation_ms * (series - series.mean())
    return rr_ms


def _check_parameters(
    beats: int, d: float, ar_polynomial: Floats, u: float, v: float, xi: float | None, innovation_ms: float
) -> None:
    if not (beats >= 1 and -1 <= d <= 2 and 0 < innovation_ms < math.inf):
        requirement = "A simulation needs beats >= 1, d from -1 to 2 and innovation_ms > 0"
        raise ValueError(f"{requirement}, not {beats}, {d} and {innovation_ms}.")
    is_stable = np.isfinite(ar_polynomial).all() and (np.abs(np.roots(ar_polynomial)) < 1).all()
    if not is_stable:
        raise ValueError(f"phi must describe a stable autoregression, which {(-ar_polynomial[1:]).tolist()} does not.")
    if xi is None and not (u >= 0 and v >= 0 and u + v < 1):
        raise ValueError(f"GARCH needs u >= 0, v >= 0 and u + v < 1, not u = {u} and v = {v}.")
    if xi is not None and not (0 <= v < 1 and abs(u) <= 2 and abs(xi) <= 2):
        raise ValueError(f"EGARCH needs 0 <= v < 1, and u and xi within 2 of 0, not v = {v}, u = {u} and xi = {xi}.")


def _garch_residuals(shocks: list[float], u: float, v: float) -> Iterator[float]:
    """Yield GARCH(1, 1) residuals whose unconditional variance is 1."""
    variance = 1.0
    for shock in shocks:
        yield shock * math.sqrt(variance)
        variance = 1 - u - v + (u * shock * shock + v) * variance


def _egarch_residuals(shocks: list[float], u: float, v: float, xi: float) -> Iterator[float]:
    """Yield EGARCH(1, 1) residuals whose log variance has mean 0."""
    log_variance = 0.0
    for shock in shocks:
        yield shock * math.exp(log_variance / 2)
        log_variance = v * log_variance + u * (abs(shock) - MEAN_ABS_NORMAL) + xi * shock
