"""Smoothness-priors detrending (Tarvainen, Ranta-aho and Karjalainen, 2002)."""

import numpy as np
from scipy.linalg import solveh_banded

from neurobeat_models.series import Floats


def detrended(series: Floats, smoothness: float) -> Floats:
    """The series less the trend that balances closeness against `smoothness` times its second differences."""
    diagonals = np.empty((3, len(series)), order="F")
    diagonals[0], diagonals[1], diagonals[2] = 6, -4, 1
    diagonals[0, :2], diagonals[0, -2:], diagonals[1, 0], diagonals[1, -2] = (1, 5), (5, 1), -2, -2
    diagonals *= smoothness**2
    diagonals[0] += 1
    trend: Floats = solveh_banded(diagonals, series, overwrite_ab=True, lower=True, check_finite=False)
    return series - trend
