"""Turns what a caller gives into a series that can be modelled, or says why it cannot."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from neurobeat_models.errors import ModelError

Floats = NDArray[np.float64]

_SECONDS_BETWEEN_BEATS = (0.15, 3.0)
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
    """Check the intervals, and take out their mean and scale."""
    intervals = intervals_ms(rr_ms, fewest_beats)
    low, high = float(intervals.min()), float(intervals.max())
    rounding = _ROUNDING * max(-low, high)
    if high - low <= rounding:
        raise ModelError(f"The intervals are constant at {low:g} ms, which leaves no variability to model.")
    if not ((intervals > low + rounding) & (intervals < high - rounding)).any():
        raise ModelError(f"The intervals take only two values, {low:g} and {high:g} ms: too coarse to model.")
    mean = float(intervals.sum()) / len(intervals)
    return Series((intervals - mean) / (high - low), mean, high - low)


def intervals_ms(rr_ms: ArrayLike, fewest_beats: int) -> Floats:
    """Finite intervals in ms. Seconds and beat times are told by their values, and converted."""
    values = _finite_numbers(rr_ms)
    if len(values) >= fewest_beats and (values[1:] > values[:-1]).all():
        values = np.diff(values)
    if len(values) < fewest_beats:
        raise ModelError(f"The series is too short: {len(values)} intervals, where {fewest_beats} are needed.")
    shortest, longest = _SECONDS_BETWEEN_BEATS
    in_seconds = shortest <= values.sum() / len(values) <= longest and values.min() > 0
    return values * 1000 if in_seconds else values


def _finite_numbers(rr_ms: ArrayLike) -> Floats:
    try:
        given = np.asarray(rr_ms)
        if given.dtype.kind == "m":
            given = given / np.timedelta64(1, "ms")
        values = given.astype(np.float64, casting="unsafe" if given.dtype.kind == "O" else "same_kind")
    except (TypeError, ValueError) as error:
        raise ModelError(f"The intervals must be real numbers. {error}") from error
    if values.ndim != 1:
        raise ModelError(f"The intervals must be one series, not an array of shape {values.shape}.")
    if np.ma.isMaskedArray(rr_ms):
        values[np.ma.getmaskarray(rr_ms)] = np.nan
    if not (finite := np.isfinite(values)).all():
        first = int(finite.argmin())
        raise ModelError(f"The interval at index {first} is {values[first]}, not finite. Repair or remove it.")
    return values
