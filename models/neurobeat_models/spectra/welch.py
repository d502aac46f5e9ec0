"""Welch's spectrum. scipy.signal gives the same, but takes a second to import and several times as long to run."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import rfft

from neurobeat_models.compiling import vectorised
from neurobeat_models.numerics.products import correlate, total
from neurobeat_models.series import Floats, Series
from neurobeat_models.settings import Bands
from neurobeat_models.spectra.bands import BandPowers, band_powers

_SEGMENT, _TRANSFORM = 64, 512
_HANN = np.hanning(_SEGMENT + 1)[:-1] / math.sqrt(3 * _SEGMENT / 8)  # With a sum of squares of 1.


@dataclass(frozen=True, eq=False)
class WelchSpectrum:
    """A one-sided spectrum from Hann windows of 64 beats that overlap by half."""

    frequencies_hz: Floats
    density: Floats
    """In ms²/Hz."""


def welch(series: Series, bands: Bands) -> tuple[WelchSpectrum, BandPowers]:
    """The spectrum, and its area in each band."""
    # The mean of the segments' periodograms is the transform of their mean autocovariance: one FFT in place of many.
    covariances, rate_hz, unit_ms2 = _autocovariances(series.values, _HANN), series.rate_hz, series.unit_ms2
    shares = (2 * rfft(covariances, _TRANSFORM).real - covariances[0]) * (2 / _TRANSFORM)
    step_hz = rate_hz / _TRANSFORM
    spectrum = WelchSpectrum(np.arange(len(shares), dtype=np.float64) * step_hz, shares * (unit_ms2 / step_hz))
    if math.isnan(rate_hz):
        return spectrum, BandPowers()
    areas = np.concatenate(([0], np.cumsum(shares[1:] + shares[:-1]) / 2))
    low, middle, high, whole = np.interp((*bands.edges_hz, math.inf), spectrum.frequencies_hz, areas).tolist()
    return spectrum, band_powers(middle - low, high - middle, whole - high, whole, unit_ms2)


@vectorised
def _autocovariances(series: Floats, taper: Floats) -> Floats:
    """The mean over the segments, each less its own mean and tapered."""
    length = len(taper)
    count = 2 * len(series) // length - 1
    spaced = np.zeros(2 * length * count)  # Zeros before each segment keep it from the one before.
    for k in range(count):
        segment, tapered = series[k * length // 2 :][:length], spaced[(2 * k + 1) * length :]
        mean = total(segment) / length
        for t in range(length):
            tapered[t] = (segment[t] - mean) * taper[t] / math.sqrt(count)
    covariances = np.empty(length)
    correlate(spaced[length:], spaced, covariances)
    return covariances
