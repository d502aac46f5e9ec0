"""Pacing spikes: their suppression in the raw ECG, and the recognition of paced beats."""

import math

import numpy as np

from neurobeat_streaming.core.heart.kernels import inner, kernel
from neurobeat_streaming.core.heart.types import GRID_HZ, SAMPLE_SPIKE, Codes, Float32s, Indices, Mask

# Suppression, at the lead's own sampling rate.
_MIN_RATE_HZ = 200  # Below this rate, a QRS complex can be as narrow as a spike.
_MAX_SPIKE_WIDTH_S = 0.006
_BASELINE_S = 0.04  # The noise is measured over this time before a spike.
_MIN_HEIGHT_TO_NOISE = 12.0
_MAX_RESIDUAL_SHARE = 0.25  # After a spike, the signal is back at the baseline to within this share of its height.
_SPIKE_GAIN = 0.08  # This is not 0, because in some leads the spike is all that can be seen of a beat.

# Recognition, in grid samples: the span around a beat that is searched, and the extra samples read before it.
_SEARCH_BEFORE = 32
_SEARCH_AFTER = 8
_PADDING = 10
# Sharpness is a peak's second difference at a lag of one sample, divided by that at a lag of two. After the grid's
# low-pass filter, a pure spike has a sharpness of 0.47.
_MIN_SHARPNESS = 0.405
_MIN_ISOLATED_SHARPNESS = 0.45


def spike_look_ahead(rate_hz: float) -> int:
    """Return how many samples after `stop` are read or written by `suppress_spikes`."""
    return math.ceil(_MAX_SPIKE_WIDTH_S * rate_hz) + math.ceil(rate_hz / GRID_HZ) + 2


@kernel
def suppress_spikes(signal: Float32s, flags: Codes, first: int, stop: int, rate_hz: float) -> None:
    """Attenuate and flag, in place, the pacing spikes that start from sample `first` to `stop`.

    A spike leaves a quiet baseline within one sample, and returns to it within a few ms. This must run before the
    low-pass filter, which would spread a spike into something like a QRS complex.
    """
    if rate_hz < _MIN_RATE_HZ:
        return
    # A first pass, simple enough for SIMD, finds the jumps that exceed twice the sum of the previous five.
    x = signal[first - 6 :]
    is_jump = np.empty(stop - first, np.bool_)
    for i in range(len(is_jump)):
        line_length = np.float32(0)
        for j in range(5):
            line_length += abs(x[i + j + 1] - x[i + j])
        is_jump[i] = abs(x[i + 6] - x[i + 5]) > line_length + line_length
    for i in range(len(is_jump)):
        if is_jump[i]:
            _suppress_if_spike(signal, flags, first + i, rate_hz)


@kernel
def find_paced_beats(signal: Float32s, flags: Codes, beats: Indices) -> Mask:
    """Return which beats start with a pacing spike in any lead, whether or not the spike was suppressed."""
    is_paced = np.zeros(len(beats), np.bool_)
    for k in range(len(beats)):
        for lead in range(len(signal)):
            is_paced[k] |= _has_filtered_spike(signal[lead, beats[k] - _SEARCH_BEFORE - _PADDING :])
            for i in range(beats[k] - _SEARCH_BEFORE, beats[k] + _SEARCH_AFTER):
                is_paced[k] |= flags[lead, np.uint64(i)] & SAMPLE_SPIKE > 0
    return is_paced


@inner
def _suppress_if_spike(x: Float32s, flags: Codes, start: int, rate_hz: float) -> None:
    baseline_samples = int(_BASELINE_S * rate_hz)
    noise = 0.0
    for i in range(start - baseline_samples, start):
        noise += abs(x[i] - x[i - 1]) / baseline_samples
    baseline = x[start - 1]
    height = 0.0
    for end in range(start + 1, start + math.ceil(_MAX_SPIKE_WIDTH_S * rate_hz) + 1):
        height = max(height, abs(x[end - 1] - baseline))
        residual = abs(x[end] - baseline) + abs(x[end + 1] - x[end])
        if height > _MIN_HEIGHT_TO_NOISE * noise and residual < _MAX_RESIDUAL_SHARE * height:
            for i in range(start, end):
                x[i] = baseline + _SPIKE_GAIN * (x[i] - baseline)
            for i in range(start, start + int(rate_hz / GRID_HZ) + 1):
                flags[i] |= SAMPLE_SPIKE
            return


@inner
def _has_filtered_spike(x: Float32s) -> bool:
    """Return whether the searched span has a spike that the recorder's filter has widened.

    Such a spike is still narrow, rises from a quiet baseline, and comes before the QRS complex.
    """
    peak = _PADDING
    peak_curvature = 0.0
    for i in range(_PADDING, _PADDING + _SEARCH_BEFORE + _SEARCH_AFTER):
        curvature = abs(2 * x[i] - x[i - 1] - x[i + 1])
        if curvature > peak_curvature:
            peak = i
            peak_curvature = curvature
    wide_curvature = abs(2 * x[peak] - x[peak - 2] - x[peak + 2])
    if peak_curvature <= _MIN_SHARPNESS * wide_curvature:
        return False

    # The mean absolute slope over 5 samples before the peak, 5 around it, and 11 after it.
    slope_before = 0.0
    slope_at_peak = 0.0
    slope_after = 0.0
    for lag in range(-8, 20):
        slope = abs(x[peak + lag + 1] - x[peak + lag - 1])
        if lag < -3:
            slope_before += slope / 5
        elif abs(lag) <= 2:
            slope_at_peak += slope / 5
        elif lag >= 9:
            slope_after += slope / 11
    is_quiet_before = slope_before < 0.15 * slope_at_peak
    has_complex_after = slope_after > 0.2 * slope_at_peak
    is_isolated = peak_curvature > _MIN_ISOLATED_SHARPNESS * wide_curvature and peak <= _PADDING + _SEARCH_BEFORE - 4
    return is_quiet_before and (has_complex_after or is_isolated)
