"""Smoothness-priors detrending (Tarvainen, Ranta-aho and Karjalainen, 2002).

Plain autoregressions of the detrended series: the chapter's comparator, and the 2015 paper's short model.

Welch's spectrum. scipy.signal gives the same, but takes a second to import and several times as long to run.

The 2015 paper's measures, which need only a few minutes of beats.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.fft import rfft

from neurobeat_models.arfima_garch import describe_powers, describe_residuals
from neurobeat_models.autoregression import Autoregression, autoregressions
from neurobeat_models.engine import Engine
from neurobeat_models.engine_numba import run_on
from neurobeat_models.jit import vectorised
from neurobeat_models.linalg import correlate, total
from neurobeat_models.series import Floats, Series, standardised
from neurobeat_models.settings import DEFAULTS, Bands, FitSettings
from neurobeat_models.spectrum import BandPowers, Spectrum, band_powers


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


@dataclass(frozen=True, eq=False, repr=False)
class ArFit:
    """An autoregression of the detrended intervals, with the power of its poles in each band."""

    phi: Floats
    valid: bool
    residual_p: float
    spectrum: Spectrum
    powers: BandPowers

    @property
    def p(self) -> int:
        return len(self.phi)

    def __repr__(self) -> str:
        lines = describe_residuals(self.valid, self.residual_p), describe_powers("poles", self.powers)
        return "\n  ".join((f"AR({self.p}) of the detrended intervals", *lines))


def fit_ar(rr_ms: ArrayLike, settings: FitSettings = DEFAULTS, *, engine: str = "numba") -> ArFit:
    """Fit the chapter's comparator: smoothness-priors detrending, then an autoregression chosen by AIC."""
    series = standardised(rr_ms, settings.fewest_beats)
    return run_on(engine, lambda engine: comparator(series, settings, engine))


def comparator(series: Series, settings: FitSettings, engine: Engine) -> ArFit:
    mean = engine.select_autoregression(without_trend(series, settings.smoothness).values, settings.orders)
    return _described(mean, _residual_p(mean, settings, engine), series, settings, engine)


def forward_backward_ar(series: Series, settings: FitSettings, engine: Engine) -> ArFit | None:
    """The order with the best AIC among those that leave uncorrelated residuals, if any does."""
    for mean in autoregressions(series.values, settings.short_orders, backward_too=True):
        if (residual_p := _residual_p(mean, settings, engine)) > settings.significance:
            return _described(mean, residual_p, series, settings, engine)
    return None


def _residual_p(mean: Autoregression, settings: FitSettings, engine: Engine) -> float:
    return engine.ljung_box(mean.residuals, settings.ljung_box_lags, len(mean.phi))


def _described(mean: Autoregression, residual_p: float, series: Series, settings: FitSettings, engine: Engine) -> ArFit:
    spectrum = Spectrum.of(engine.find_poles(mean.phi), mean.variance * series.unit_ms2, 0.0, series.rate_hz)
    valid = residual_p > settings.significance
    return ArFit(mean.phi, valid, residual_p, spectrum, spectrum.pole_powers(settings.bands))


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


@dataclass(frozen=True, eq=False, repr=False)
class ClassicMeasures:
    """Time-domain measures of the intervals, and two spectra of the detrended intervals."""

    mean_rr_ms: float
    sdnn_ms: float
    sdsd_ms: float
    rmssd_ms: float
    welch: BandPowers
    welch_spectrum: WelchSpectrum
    short_ar: ArFit | None
    """None where no order leaves uncorrelated residuals."""

    def __repr__(self) -> str:
        spread = f"SDNN {self.sdnn_ms:.4g} ms, SDSD {self.sdsd_ms:.4g} ms, RMSSD {self.rmssd_ms:.4g} ms"
        short = (
            describe_powers(f"AR({self.short_ar.p})", self.short_ar.powers) if self.short_ar else "no valid AR model"
        )
        return "\n  ".join((f"Mean RR {self.mean_rr_ms:.4g} ms, {spread}", describe_powers("Welch", self.welch), short))


def classic_measures(
    rr_ms: ArrayLike, settings: FitSettings = DEFAULTS, *, repaired: ArrayLike | None = None
) -> ClassicMeasures:
    """Measure 120 beats or more. Intervals marked as `repaired` count in the spectra alone."""
    series = standardised(rr_ms, max(120, 3 * (settings.short_orders[1] + settings.ljung_box_lags)))
    measured = measured_among(series, repaired)
    return run_on("numba", lambda engine: classic_with(series, measured, settings, engine))


def measured_among(series: Series, repaired: ArrayLike | None) -> NDArray[np.bool_]:
    marks = np.zeros(len(series.values), bool) if repaired is None else np.asarray(repaired, dtype=bool)
    if marks.shape != series.values.shape:
        raise ValueError(f"`repaired` needs one mark for each of {len(series.values)} intervals, not {marks.shape}.")
    return ~marks


def classic_with(series: Series, measured: NDArray[np.bool_], settings: FitSettings, engine: Engine) -> ClassicMeasures:
    steps = np.diff(series.values)[measured[1:] & measured[:-1]]
    steady = without_trend(series, settings.classic_smoothness)
    spectrum, powers = welch(steady, settings.bands)
    return ClassicMeasures(
        mean_rr_ms=series.mean_ms,
        sdnn_ms=_deviation(series.values[measured]) * series.unit_ms,
        sdsd_ms=_deviation(steps) * series.unit_ms,
        rmssd_ms=math.sqrt(np.square(steps).mean()) * series.unit_ms if len(steps) else math.nan,
        welch=powers,
        welch_spectrum=spectrum,
        short_ar=forward_backward_ar(steady, settings, engine),
    )


def _deviation(values: Floats) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else math.nan
