"""Input validation and standardisation of a series of RR intervals."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from neurobeat_models.errors import ModelError
from neurobeat_models.jit import compiled_simd

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

# Positive values whose mean lies in this range are read as seconds.
_MIN_MEAN_RR_S = 0.15
_MAX_MEAN_RR_S = 3.0
# A relative difference below this is rounding error.
_RELATIVE_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class StandardisedSeries:
    """RR intervals scaled to mean 0 and range 1, so that no estimator meets very large or very small numbers.

    The intervals in ms are mean_ms + unit_ms * values.
    """

    values: Floats
    mean_ms: float
    unit_ms: float

    @property
    def rate_hz(self) -> float:
        """The mean heart rate, which spectra use as the sampling rate. It is NaN if the mean is not positive."""
        return 1000 / self.mean_ms if self.mean_ms > _RELATIVE_TOLERANCE * self.unit_ms else math.nan

    @property
    def unit_ms2(self) -> float:
        """The factor that converts a variance of `values` to ms²."""
        return self.unit_ms * self.unit_ms


def standardise(rr_ms: ArrayLike, min_beats: int) -> StandardisedSeries:
    """Validate RR intervals and remove their mean and scale. Raise `ModelError` if they cannot be modelled.

    Intervals in seconds are recognised by their mean, and beat times by the fact that they always increase.
    """
    values = _to_floats(rr_ms)
    if len(values) >= min_beats and _is_increasing(values):
        values = np.diff(values)
    if len(values) < min_beats:
        raise ModelError(f"The series is too short: {len(values)} intervals, where {min_beats} are needed.")

    low, mean, high = _min_mean_max(values)
    if not math.isfinite(mean + high - low):
        index = int(np.abs(values).argmax())  # This finds the first NaN, if there is one.
        raise ModelError(f"The interval at index {index} is {values[index]}, not a finite length. Repair or remove it.")

    in_seconds = low > 0 and _MIN_MEAN_RR_S <= mean <= _MAX_MEAN_RR_S
    to_ms = 1000 if in_seconds else 1
    tolerance = _RELATIVE_TOLERANCE * max(-low, high)
    if high - low <= tolerance:
        raise ModelError(f"The intervals are constant at {low * to_ms:g} ms, which leaves no variability to model.")
    if not _any_between(values, low + tolerance, high - tolerance):
        raise ModelError(f"The intervals take only two values, {low * to_ms:g} and {high * to_ms:g} ms.")
    return StandardisedSeries((values - mean) / (high - low), mean_ms=mean * to_ms, unit_ms=(high - low) * to_ms)


def _to_floats(rr_ms: ArrayLike) -> Floats:
    """Copy the input to a one-dimensional float array. Timedeltas become ms, and masked values become NaN."""
    try:
        array = np.asarray(rr_ms)
        if array.dtype.kind == "m":
            array = array / np.timedelta64(1, "ms")
        values = array.astype(np.float64, casting="unsafe" if array.dtype.kind == "O" else "same_kind")
    except (TypeError, ValueError) as error:
        raise ModelError(f"The intervals must be real numbers. {error}") from error
    if values.ndim != 1:
        raise ModelError(f"The intervals must be one series, not an array of shape {values.shape}.")
    if isinstance(rr_ms, np.ma.MaskedArray):
        values[np.ma.getmaskarray(rr_ms)] = np.nan
    return values


@compiled_simd
def _is_increasing(values: Floats) -> bool:
    t = 1
    while t < len(values) and values[t] > values[t - 1]:
        t += 1
    return t == len(values)


@compiled_simd
def _min_mean_max(values: Floats) -> tuple[float, float, float]:
    low = values[0]
    total = 0.0
    high = values[0]
    for value in values:
        low = value if value < low else low
        total = total + value
        high = value if value > high else high
    return low, total / len(values), high


@compiled_simd
def _any_between(values: Floats, low: float, high: float) -> bool:
    t = 0
    while t < len(values) and not low < values[t] < high:
        t += 1
    return t < len(values)
