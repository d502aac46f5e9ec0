"""Welch's spectrum. scipy.signal gives the same, but takes a second to import and ten times as long to run."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import rfft

from neurobeat_models.series import Floats
from neurobeat_models.settings import Bands
from neurobeat_models.spectra.bands import BandPowers, band_powers

_SEGMENT, _TRANSFORM = 64, 512
_HANN = np.hanning(_SEGMENT + 1)[:-1]


@dataclass(frozen=True, eq=False)
class WelchSpectrum:
    """A one-sided spectrum from Hann windows of 64 beats that overlap by half."""

    frequencies_hz: Floats
    density: Floats
    """In ms²/Hz."""


def welch(series: Floats, rate_hz: float, unit_ms2: float, bands: Bands) -> tuple[WelchSpectrum, BandPowers]:
    """The spectrum, and its area in each band."""
    transforms = rfft(sliding_window_view(series, _SEGMENT)[:: _SEGMENT // 2] * _HANN, _TRANSFORM)
    shares = (transforms.real**2 + transforms.imag**2).mean(axis=0) * (2 / _TRANSFORM / np.square(_HANN).sum())
    step_hz = rate_hz / _TRANSFORM
    spectrum = WelchSpectrum(np.arange(len(shares)) * step_hz, shares * (unit_ms2 / step_hz))
    if math.isnan(rate_hz):
        return spectrum, BandPowers()
    areas = np.concatenate(([0], np.cumsum(shares[1:] + shares[:-1]) / 2))
    low, middle, high, total = np.interp((*bands.edges_hz, math.inf), spectrum.frequencies_hz, areas).tolist()
    return spectrum, band_powers(middle - low, high - middle, total - high, total, unit_ms2)
