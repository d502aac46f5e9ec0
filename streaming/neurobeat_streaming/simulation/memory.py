"""The ARFIMA filter that turns shocks of unit variance into RR deviations of unit SDNN."""

from functools import lru_cache

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.simulation.physiology import BREATHING_HZ

MEMORY_BEATS = 4096

_SDNN_BEATS = 1024
_AR_ORDER = 14
_LF_HZ = 0.095
# Letting memory fade beyond the longest window keeps the heart rate from wandering off when d is 0.5 or more.
_FADE = 1 - 1 / 1024
_CYCLES = np.arange(MEMORY_BEATS + 1) / (2 * MEMORY_BEATS)
_SHIFT = np.exp(-2j * np.pi * _CYCLES)
_LOG_DIFFERENCE = np.log(1 - _FADE * _SHIFT)
_KEPT_BY_CENTRING = 1 - np.sinc(_SDNN_BEATS * _CYCLES) ** 2
# The frequencies that local Whittle uses, m = n^0.8, in windows of 1024 to 2048 beats.
_WHITTLE_BAND = (_CYCLES > 0.0005) & (_CYCLES < 0.225)


@lru_cache(maxsize=64)
def impulse_response(d: float, heart_rate_bpm: int, lf_gain: float) -> Floats:
    gain = np.exp(-d * _LOG_DIFFERENCE) / np.fft.rfft(_ar_polynomial(heart_rate_bpm, lf_gain), 2 * MEMORY_BEATS)
    variance = np.mean(np.abs(gain) ** 2 * _KEPT_BY_CENTRING)
    response: Floats = np.fft.irfft(gain)[:MEMORY_BEATS] / np.sqrt(variance)
    return response


@lru_cache(maxsize=256)
def _ar_polynomial(heart_rate_bpm: int, lf_gain: float) -> Floats:
    """The Yule-Walker fit to a spectrum with an LF and an HF peak."""
    covariances = np.fft.irfft(_short_memory_spectrum(60 / heart_rate_bpm, lf_gain))[: _AR_ORDER + 1]
    lags = np.arange(_AR_ORDER)
    return np.append(1.0, -np.linalg.solve(covariances[abs(lags[:, None] - lags)], covariances[1:]))


def _short_memory_spectrum(rr_s: float, lf_gain: float) -> Floats:
    peaks = 1 + 5 * lf_gain * _peak(_LF_HZ * rr_s, 0.012) + 6 * _peak(BREATHING_HZ * rr_s, 0.012)
    # Peaks tilt the spectrum, and local Whittle reads tilt as d. A shelf at the other end sets its score to zero.
    weights = np.log(_CYCLES[_WHITTLE_BAND])
    weights -= weights.mean()
    tilt = weights @ peaks[_WHITTLE_BAND]
    shelf = _peak(0.0 if tilt > 0 else 0.22, 0.07)
    spectrum: Floats = peaks - tilt / (weights @ shelf[_WHITTLE_BAND]) * shelf
    return spectrum


def _peak(centre: float, half_width: float) -> Floats:
    return 1 / (1 + ((_CYCLES - centre) / half_width) ** 2)
