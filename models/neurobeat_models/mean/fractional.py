"""The fractional difference (1 - B) ** d."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from neurobeat_models.compiling import vectorised
from neurobeat_models.series import Floats


def fractional_difference(series: Floats, d: float) -> Floats:
    """Apply the filter, truncated at the start of the series. A negative d integrates."""
    transforms = rfft(_beside_weights(series, float(d), size := 2 * next_fast_len(len(series), real=True)))
    filtered: Floats = irfft(transforms[0] * transforms[1], size)[: len(series)]
    return filtered


@vectorised
def _beside_weights(series: Floats, d: float, size: int) -> Floats:
    """The series and the filter's weights as two padded rows, which one call transforms together."""
    rows = np.zeros((2, size))
    weight = 1.0
    for k in range(len(series)):
        rows[0, k], rows[1, k] = series[k], weight
        weight *= (k - d) / (k + 1)
    return rows
