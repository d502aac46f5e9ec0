"""Smoothness-priors detrending (Tarvainen, Ranta-aho and Karjalainen, 2002)."""

import numpy as np

from neurobeat_models.compiling import vectorised
from neurobeat_models.series import Floats, Series


def without_trend(series: Series, smoothness: float) -> Series:
    """The series less the trend that balances closeness against `smoothness` times its second differences."""
    return Series(_detrended(series.values, float(smoothness) ** 2), series.mean_ms, series.unit_ms)


@vectorised
def _detrended(series: Floats, penalty: float) -> Floats:
    """Solves the five-diagonal system by its LDL' factors, several times as fast as LAPACK's banded solver."""
    count = len(series)
    near, far, solved = np.zeros(count + 2), np.zeros(count + 2), np.zeros(count + 2)
    pivot = last_pivot = forward = last_forward = 0.0
    for t in range(count):  # Factors are stored two places late, behind zeros.
        starts, centres, ends = t < count - 2, 0 < t < count - 1, t > 1  # The second differences that hold beat t.
        diagonal = 1 + penalty * (starts + 4 * centres + ends) - near[t + 1] ** 2 * pivot - far[t] ** 2 * last_pivot
        near[t + 2] = (-2 * penalty * (starts + centres) - near[t + 1] * far[t + 1] * pivot) / diagonal
        far[t + 2] = penalty * starts / diagonal
        forward, last_forward = series[t] - near[t + 1] * forward - far[t] * last_forward, forward
        solved[t], pivot, last_pivot = forward / diagonal, diagonal, pivot
    steady = np.empty(count)
    for t in range(count - 1, -1, -1):
        solved[t] -= near[t + 2] * solved[t + 1] + far[t + 2] * solved[t + 2]
        steady[t] = series[t] - solved[t]
    return steady
