"""The features of a pressure signal that artefact rejection uses: each second's level, pulse and line length."""

from typing import NamedTuple

import numpy as np

from neurobeat_streaming.core.channels import MIN_WAVEFORM_HZ
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.trends.bins import BIN_HZ, Epochs

_MIN_PULSE_TO_NOISE = 1.6
_MIN_RINGING_RATE_HZ = 50.0  # Ringing cannot be seen at a lower sampling rate.

# A heartbeat is a spectral peak in this band that exceeds both minimums.
_CARDIAC_LOW_HZ = 0.6
_CARDIAC_HIGH_HZ = 3.6
_MIN_PEAK_TO_MEDIAN = 5.0
_MIN_PEAK_MMHG = 0.03

# A straight line over the bins of one second, with zero mean and unit length.
_RAMP = np.arange(BIN_HZ) - (BIN_HZ - 1) / 2
_RAMP /= np.linalg.norm(_RAMP)


class EpochFeatures(NamedTuple):
    """The features of one epoch of a pressure, in mmHg. A feature that cannot be measured is NaN."""

    end_us: int
    is_waveform: bool
    levels: list[float]  # The mean of each second.
    pulses: list[float]  # The RMS of each second about a straight line, or 0 if it cannot be told from noise.
    line_lengths: list[float]  # The sum of the rises and falls in each second.
    mean: float
    level: float  # The median of `levels`.
    pulse: float  # The median of `pulses`.
    trough: float  # The lowest of `bin_means`.
    peak: float  # The highest of `bin_means`.
    bin_means: Floats  # Has the shape second x bin.


def extract_features(epochs: Epochs, *, can_ring: bool) -> list[EpochFeatures]:
    """Compute the features of each epoch.

    `can_ring` is for a fluid-filled line, which responds to a knock with oscillations that are faster than the bins.
    Its line length is measured on the samples, if their rate allows it, and not on the bins.
    """
    bin_means = _divide_or_nan(epochs.areas, epochs.covered_s)
    areas = epochs.areas.sum(axis=2)
    covered_s = epochs.covered_s.sum(axis=2)
    levels = _divide_or_nan(areas, covered_s)
    means = _divide_or_nan(areas.sum(axis=1), covered_s.sum(axis=1))

    rates_hz = np.array(epochs.rates_hz)[:, None]
    sample_line_lengths = epochs.line_lengths.sum(axis=2) * rates_hz
    pulses = _detrended_rms(bin_means - levels[..., None])
    pulses[pulses < _MIN_PULSE_TO_NOISE * _noise_sd(sample_line_lengths, rates_hz)] = 0.0
    shows_ringing = can_ring & (rates_hz >= _MIN_RINGING_RATE_HZ)
    line_lengths = np.where(shows_ringing, sample_line_lengths, _absolute_differences(bin_means).sum(axis=2))

    is_waveform = [rate_hz >= MIN_WAVEFORM_HZ for rate_hz in epochs.rates_hz]
    troughs = np.fmin.reduce(bin_means, axis=(1, 2))
    peaks = np.fmax.reduce(bin_means, axis=(1, 2))
    columns = (levels, pulses, line_lengths, means, _row_medians(levels), _row_medians(pulses), troughs, peaks)
    return list(map(EpochFeatures, epochs.ends_us, is_waveform, *(column.tolist() for column in columns), bin_means))


def has_heartbeat(bin_means: Floats) -> bool:
    """Return whether the spectrum of 3 s or more of bins has a peak at a heart rate, however weak, above the noise."""
    values = bin_means.ravel()
    is_known = np.isfinite(values)
    if is_known.sum() < 2 * BIN_HZ:
        return False
    positions = np.linspace(-1, 1, len(values))
    trend = np.polyval(np.polyfit(positions[is_known], values[is_known], 3), positions)
    detrended = np.where(is_known, values - trend, 0.0)
    taper = np.hanning(len(values))
    spectrum = 2 * np.abs(np.fft.rfft(detrended * taper)) / taper.sum()
    frequencies_hz = np.fft.rfftfreq(len(values), 1 / BIN_HZ)
    is_cardiac = (frequencies_hz >= _CARDIAC_LOW_HZ) & (frequencies_hz <= _CARDIAC_HIGH_HZ)
    is_rising = spectrum >= np.roll(spectrum, 1)
    noise_floor = float(np.median(spectrum[frequencies_hz >= _CARDIAC_LOW_HZ]))
    threshold = max(_MIN_PEAK_TO_MEDIAN * noise_floor, _MIN_PEAK_MMHG)
    return bool((spectrum[is_cardiac & is_rising] > threshold).any())


def _detrended_rms(deviations: Floats) -> Floats:
    """Return each second's RMS about a straight line, or NaN if half of its bins are missing. Changes its input."""
    # A missing bin counts as no deviation, so that a few lost samples do not hide the pulse.
    is_missing = np.isnan(deviations)
    deviations[is_missing] = 0.0
    squares = np.maximum((deviations**2).sum(axis=2) - (deviations * _RAMP).sum(axis=2) ** 2, 0)
    return np.where(is_missing.sum(axis=2) < BIN_HZ / 2, np.sqrt(squares / BIN_HZ), np.nan)


def _noise_sd(sample_line_lengths: Floats, rates_hz: Floats) -> Floats:
    """Return the SD that the bin means would have if all variation within the bins were white noise."""
    mean_difference = sample_line_lengths / np.maximum(rates_hz - BIN_HZ, BIN_HZ)
    noise_sd: Floats = mean_difference * np.sqrt(np.pi / 4 * BIN_HZ / rates_hz)
    return noise_sd


def _absolute_differences(bin_means: Floats) -> Floats:
    """Return how far each bin is from the previous one in its epoch, or 0 where either is missing."""
    rows = bin_means.reshape(len(bin_means), -1)
    differences = np.zeros(rows.shape)
    differences[:, 1:] = np.fmax(np.abs(rows[:, 1:] - rows[:, :-1]), 0)
    return differences.reshape(bin_means.shape)


def _row_medians(rows: Floats) -> Floats:
    """Return the lower median of each row, ignoring NaN. `np.nanmedian` is far slower, and warns of an empty row."""
    middles = np.maximum(np.isfinite(rows).sum(axis=1) - 1, 0) // 2
    medians: Floats = np.sort(rows)[np.arange(len(rows)), middles]
    return medians


def _divide_or_nan(areas: Floats, covered_s: Floats) -> Floats:
    means: Floats = np.divide(areas, covered_s, out=np.full(areas.shape, np.nan), where=covered_s > 0)
    return means
