"""Turns what a caller gives into a series that can be modelled, or says why it cannot."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from neurobeat_models.errors import ModelError
from neurobeat_models.jit import vectorised

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

_SHORTEST_S, _LONGEST_S = 0.15, 3.0
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Series:
    """RR intervals with mean 0 and range 1, so that no estimator meets an awkward scale."""

    values: Floats
    mean_ms: float
    unit_ms: float

    @property
    def rate_hz(self) -> float:
        """The mean heart rate, at which the series is taken as sampled. NaN for a series that has none."""
        return 1000 / self.mean_ms if self.mean_ms > _ROUNDING * self.unit_ms else math.nan

    @property
    def unit_ms2(self) -> float:
        return self.unit_ms * self.unit_ms


def standardised(rr_ms: ArrayLike, fewest_beats: int) -> Series:
    """Check the intervals, and take out their mean and scale. Seconds and beat times are told by their values."""
    values = _numbers(rr_ms)
    if len(values) >= fewest_beats and _always_rises(values):
        values = np.diff(values)
    if len(values) < fewest_beats:
        raise ModelError(f"The series is too short: {len(values)} intervals, where {fewest_beats} are needed.")
    low, mean, high = _extent(values)
    if not math.isfinite(mean + high - low):
        worst = int(np.abs(values).argmax())  # The first NaN, if there is one.
        raise ModelError(f"The interval at index {worst} is {values[worst]}, not a finite length. Repair or remove it.")
    to_ms = 1000 if low > 0 and _SHORTEST_S <= mean <= _LONGEST_S else 1
    rounding = _ROUNDING * max(-low, high)
    if high - low <= rounding:
        raise ModelError(f"The intervals are constant at {low * to_ms:g} ms, which leaves no variability to model.")
    if not _any_between(values, low + rounding, high - rounding):
        raise ModelError(f"The intervals take only two values, {low * to_ms:g} and {high * to_ms:g} ms.")
    return Series((values - mean) / (high - low), mean * to_ms, (high - low) * to_ms)


def _numbers(rr_ms: ArrayLike) -> Floats:
    try:
        given = np.asarray(rr_ms)
        if given.dtype.kind == "m":
            given = given / np.timedelta64(1, "ms")
        values = given.astype(np.float64, casting="unsafe" if given.dtype.kind == "O" else "same_kind")
    except (TypeError, ValueError) as error:
        raise ModelError(f"The intervals must be real numbers. {error}") from error
    if values.ndim != 1:
        raise ModelError(f"The intervals must be one series, not an array of shape {values.shape}.")
    if isinstance(rr_ms, np.ma.MaskedArray):
        values[np.ma.getmaskarray(rr_ms)] = np.nan
    return values


@vectorised
def _always_rises(values: Floats) -> bool:
    t = 1
    while t < len(values) and values[t] > values[t - 1]:
        t += 1
    return t == len(values)


@vectorised
def _extent(values: Floats) -> tuple[float, float, float]:
    """The lowest value, the mean and the highest."""
    low, total, high = values[0], 0.0, values[0]
    for value in values:
        low, total, high = value if value < low else low, total + value, value if value > high else high
    return low, total / len(values), high


@vectorised
def _any_between(values: Floats, low: float, high: float) -> bool:
    t = 0
    while t < len(values) and not low < values[t] < high:
        t += 1
    return t < len(values)
