"""The classic HRV measures of Luís et al. (2015): SDNN, SDSD, RMSSD, the Welch spectrum and a short AR spectrum.

They need only a few minutes of beats.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.fft import rfft

from neurobeat_models.arfima_garch import format_powers
from neurobeat_models.detrended_ar import ArFit, detrend, fit_short_ar
from neurobeat_models.engine import Engine
from neurobeat_models.engine_numba import run_with_engine
from neurobeat_models.jit import compiled_simd
from neurobeat_models.linalg import array_sum, correlate
from neurobeat_models.series import Floats, StandardisedSeries, standardise
from neurobeat_models.settings import DEFAULTS, Bands, FitSettings
from neurobeat_models.spectrum import BandPowers, band_powers

_MIN_BEATS = 120
_WELCH_SEGMENT_BEATS = 64
_WELCH_FFT_SIZE = 512
# A periodic Hann window, scaled so that its sum of squares is 1.
_HANN = np.hanning(_WELCH_SEGMENT_BEATS + 1)[:-1] / math.sqrt(3 * _WELCH_SEGMENT_BEATS / 8)


@dataclass(frozen=True, eq=False)
class WelchSpectrum:
    """A one-sided Welch spectrum, from Hann windows of 64 beats that overlap by half."""

    frequencies_hz: Floats
    density: Floats  # In ms²/Hz.


@dataclass(frozen=True, eq=False, repr=False)
class ClassicMeasures:
    """Time-domain measures of the intervals, and two spectra of the detrended intervals."""

    mean_rr_ms: float
    sdnn_ms: float  # The standard deviation of the intervals.
    sdsd_ms: float  # The standard deviation of successive differences.
    rmssd_ms: float  # The root mean square of successive differences.
    welch: BandPowers
    welch_spectrum: WelchSpectrum
    short_ar: ArFit | None  # None if no order leaves uncorrelated residuals.

    def __repr__(self) -> str:
        variability = f"SDNN {self.sdnn_ms:.4g} ms, SDSD {self.sdsd_ms:.4g} ms, RMSSD {self.rmssd_ms:.4g} ms"
        lines = (
            f"Mean RR {self.mean_rr_ms:.4g} ms, {variability}",
            format_powers("Welch", self.welch),
            format_powers(f"AR({self.short_ar.p})", self.short_ar.powers) if self.short_ar else "no valid AR model",
        )
        return "\n  ".join(lines)


def classic_measures(
    rr_ms: ArrayLike, settings: FitSettings = DEFAULTS, *, repaired: ArrayLike | None = None
) -> ClassicMeasures:
    """Compute the classic HRV measures of 120 or more RR intervals.

    `repaired` marks the intervals that were corrected. SDNN, SDSD and RMSSD leave them out, and the spectra use them.
    """
    min_beats = max(_MIN_BEATS, 3 * (settings.short_orders[1] + settings.ljung_box_lags))
    series = standardise(rr_ms, min_beats)
    measured = measured_mask(series, repaired)
    return run_with_engine("numba", lambda engine: compute_classic_measures(series, measured, settings, engine))


def measured_mask(series: StandardisedSeries, repaired: ArrayLike | None) -> NDArray[np.bool_]:
    """Return a mask that is True for each interval that was measured and not corrected."""
    mask = np.zeros(len(series.values), bool) if repaired is None else np.asarray(repaired, dtype=bool)
    if mask.shape != series.values.shape:
        raise ValueError(f"`repaired` needs one mark for each of {len(series.values)} intervals, not {mask.shape}.")
    return ~mask


def compute_classic_measures(
    series: StandardisedSeries, measured: NDArray[np.bool_], settings: FitSettings, engine: Engine
) -> ClassicMeasures:
    """Compute the classic HRV measures of a standardised series, with the given engine."""
    both_measured = measured[1:] & measured[:-1]
    differences = np.diff(series.values)[both_measured]
    detrended = detrend(series, settings.classic_smoothness)
    spectrum, powers = welch(detrended, settings.bands)
    return ClassicMeasures(
        mean_rr_ms=series.mean_ms,
        sdnn_ms=_sample_sd(series.values[measured]) * series.unit_ms,
        sdsd_ms=_sample_sd(differences) * series.unit_ms,
        rmssd_ms=_root_mean_square(differences) * series.unit_ms,
        welch=powers,
        welch_spectrum=spectrum,
        short_ar=fit_short_ar(detrended, settings, engine),
    )


def welch(series: StandardisedSeries, bands: Bands) -> tuple[WelchSpectrum, BandPowers]:
    """Return the Welch spectrum and its area in each band.

    scipy.signal.welch gives the same spectrum, but takes a second to import and several times as long to run.
    """
    # The mean of the segments' periodograms is the transform of their mean autocovariance, so one FFT is enough.
    autocovariances = _mean_autocovariances(series.values, _HANN)
    bin_powers = (2 * rfft(autocovariances, _WELCH_FFT_SIZE).real - autocovariances[0]) * (2 / _WELCH_FFT_SIZE)
    bin_width_hz = series.rate_hz / _WELCH_FFT_SIZE
    frequencies_hz = np.arange(len(bin_powers), dtype=np.float64) * bin_width_hz
    spectrum = WelchSpectrum(frequencies_hz, bin_powers * (series.unit_ms2 / bin_width_hz))
    if math.isnan(series.rate_hz):
        return spectrum, BandPowers()

    cumulative_power = np.concatenate(([0], np.cumsum(bin_powers[1:] + bin_powers[:-1]) / 2))  # The trapezoidal rule.
    power_below_edges = np.interp((*bands.edges_hz, math.inf), frequencies_hz, cumulative_power)
    below_lf, below_hf, up_to_hf_end, total = power_below_edges.tolist()
    lf = below_hf - below_lf
    hf = up_to_hf_end - below_hf
    return spectrum, band_powers(lf, hf, total - up_to_hf_end, total, series.unit_ms2)


@compiled_simd
def _mean_autocovariances(series: Floats, taper: Floats) -> Floats:
    """Return the mean autocovariance of half-overlapping segments, each with its mean removed and the taper applied."""
    length = len(taper)
    segment_count = 2 * len(series) // length - 1
    # Zeros between the segments keep them apart, so that one correlation sums over all of them.
    padded = np.zeros(2 * length * segment_count)
    for k in range(segment_count):
        segment = series[k * length // 2 :][:length]
        tapered = padded[(2 * k + 1) * length :]
        mean = array_sum(segment) / length
        for t in range(length):
            tapered[t] = (segment[t] - mean) * taper[t] / math.sqrt(segment_count)
    autocovariances = np.empty(length)
    correlate(padded[length:], padded, autocovariances)
    return autocovariances


def _sample_sd(values: Floats) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else math.nan


def _root_mean_square(values: Floats) -> float:
    return math.sqrt(np.square(values).mean()) if len(values) else math.nan
