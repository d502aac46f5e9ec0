"""Simulated heart rhythm: beat times in sinus rhythm, from an ARFIMA-GARCH model, and in atrial fibrillation.

In sinus rhythm, the RR intervals are their mean plus a multiple of x:

    phi(B) (1 - r B)^d x[t] = e[t]
    h[t] = var e[t] = 1 - u - v + u e[t-1]^2 + v h[t-1]

The AR polynomial phi gives the spectrum an LF peak and an HF peak. The factor r, just below 1, tempers the long memory.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.simulation.scenarios import BREATHING_HZ, Physiology, ScenarioTimeline

_BLOCK_BEATS = 32
_MIN_RR_S = 0.2
_FIRST_BEAT_S = -6.0  # The waves of beats before time 0 reach into the first samples.

_FILTER_BEATS = 4096  # The length of the impulse response.
_SDNN_BEATS = 1024
_AR_ORDER = 14
_LF_PEAK_HZ = 0.095
_PEAK_HALF_WIDTH = 0.012  # In cycles per beat.
# The factor r. The memory fades beyond the longest window, so that the heart rate does not drift away when d >= 0.5.
_TEMPERING = 1 - 1 / 1024

# The frequencies in cycles per beat, and functions of them.
_FREQUENCIES = np.arange(_FILTER_BEATS + 1) / (2 * _FILTER_BEATS)
_LOG_TEMPERED_DIFFERENCE = np.log(1 - _TEMPERING * np.exp(-2j * np.pi * _FREQUENCIES))
# The fraction of the power that is left after the mean of a window is removed.
_MEAN_REMOVAL_GAIN = 1 - np.sinc(_SDNN_BEATS * _FREQUENCIES) ** 2
# The frequencies that the local Whittle estimator uses, with m = n^0.8, in windows of 1024 to 2048 beats.
_WHITTLE_BAND = (_FREQUENCIES > 0.0005) & (_FREQUENCIES < 0.225)


def generate_beat_times(timeline: ScenarioTimeline, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield the beat times in seconds, in short blocks, without end."""
    time_s = _FIRST_BEAT_S
    sinus_rhythm = _SinusRhythm(timeline.state_at(0.0), rng)
    while True:
        state = timeline.state_at(max(time_s, 0.0))
        rr_s = _fibrillation_rr_s(state, rng) if state.fibrillation > 0.5 else sinus_rhythm.next_rr_s(state)
        times_s = time_s + np.cumsum(np.maximum(rr_s, _MIN_RR_S))
        time_s = float(times_s[-1])
        yield times_s


def _fibrillation_rr_s(state: Physiology, rng: np.random.Generator) -> Floats:
    """Return a block of independent intervals. Each is a refractory period plus a gamma-distributed wait."""
    mean_rr_s = 60 / state.heart_rate_bpm
    return mean_rr_s * (0.55 + rng.gamma(4.0, 0.45 / 4, _BLOCK_BEATS))


class _SinusRhythm:
    """Generates RR intervals by passing GARCH residuals through an ARFIMA filter that follows the patient's state."""

    def __init__(self, state: Physiology, rng: np.random.Generator) -> None:
        self._rng = rng
        self._state = state
        self._variance = 1.0
        self._residuals = self._next_residuals(state, _FILTER_BEATS + _BLOCK_BEATS - 1)

    def next_rr_s(self, state: Physiology) -> Floats:
        """Return the next block of intervals, which ends in the given state."""
        self._residuals = np.append(self._residuals[_BLOCK_BEATS:], self._next_residuals(state, _BLOCK_BEATS))
        # Cross-fade between the two filters, because a sudden change of filter would put a step into the intervals.
        old_rr_s = self._filter_residuals(self._state)
        new_rr_s = self._filter_residuals(state)
        self._state = state
        return old_rr_s + (new_rr_s - old_rr_s) * np.arange(1, _BLOCK_BEATS + 1) / _BLOCK_BEATS

    def _filter_residuals(self, state: Physiology) -> Floats:
        """Return the current block of intervals, in seconds, as the filter of this state gives them."""
        # The parameters are rounded so that similar states share a cached filter.
        response = _impulse_response(round(state.d, 3), round(state.heart_rate_bpm), round(state.lf_gain, 1))
        deviations = np.convolve(self._residuals, response, "valid")
        return np.asarray(60 / state.heart_rate_bpm + state.sdnn_ms / 1000 * deviations, np.float64)

    def _next_residuals(self, state: Physiology, count: int) -> Floats:
        """Return GARCH(1, 1) residuals whose unconditional variance is 1."""
        residuals = []
        for z in self._rng.standard_normal(count).tolist():
            residual = z * math.sqrt(self._variance)
            self._variance = 1 - state.u - state.v + state.u * residual * residual + state.v * self._variance
            residuals.append(residual)
        return np.array(residuals)


@lru_cache(maxsize=64)
def _impulse_response(d: float, heart_rate_bpm: int, lf_gain: float) -> Floats:
    """Return the ARFIMA filter that turns residuals with variance 1 into deviations with an SDNN of 1."""
    ar_transform = np.fft.rfft(_ar_polynomial(heart_rate_bpm, lf_gain), 2 * _FILTER_BEATS)
    frequency_response = np.exp(-d * _LOG_TEMPERED_DIFFERENCE) / ar_transform
    variance = np.mean(np.abs(frequency_response) ** 2 * _MEAN_REMOVAL_GAIN)
    response: Floats = np.fft.irfft(frequency_response)[:_FILTER_BEATS] / np.sqrt(variance)
    return response


@lru_cache(maxsize=256)
def _ar_polynomial(heart_rate_bpm: int, lf_gain: float) -> Floats:
    """Return the AR polynomial that solves the Yule-Walker equations of the short-memory spectrum."""
    autocovariances = np.fft.irfft(_short_memory_spectrum(60 / heart_rate_bpm, lf_gain))[: _AR_ORDER + 1]
    lags = np.arange(_AR_ORDER)
    toeplitz = autocovariances[abs(lags[:, None] - lags)]
    return np.append(1.0, -np.linalg.solve(toeplitz, autocovariances[1:]))


def _short_memory_spectrum(rr_s: float, lf_gain: float) -> Floats:
    """Return a spectrum with an LF peak and a breathing peak that does not bias the local Whittle estimate of d."""
    lf_peak = _lorentzian(_LF_PEAK_HZ * rr_s, _PEAK_HALF_WIDTH)
    hf_peak = _lorentzian(BREATHING_HZ * rr_s, _PEAK_HALF_WIDTH)
    peaks = 1 + 5 * lf_gain * lf_peak + 6 * hf_peak

    # The peaks tilt the spectrum, and local Whittle reads a tilt as d. A broad peak at the other end of its band
    # brings the estimator's score back to zero.
    log_frequencies = np.log(_FREQUENCIES[_WHITTLE_BAND])
    log_frequencies -= log_frequencies.mean()
    score = log_frequencies @ peaks[_WHITTLE_BAND]
    broad_peak = _lorentzian(0.0 if score > 0 else 0.22, 0.07)
    spectrum: Floats = peaks - score / (log_frequencies @ broad_peak[_WHITTLE_BAND]) * broad_peak
    return spectrum


def _lorentzian(centre: float, half_width: float) -> Floats:
    """Return a peak of height 1 over `_FREQUENCIES`."""
    return 1 / (1 + ((_FREQUENCIES - centre) / half_width) ** 2)
