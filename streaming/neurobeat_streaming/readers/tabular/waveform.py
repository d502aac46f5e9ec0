"""The test that tells an ECG waveform from a list of RR intervals, in a column that has no heading.

The range of the values cannot tell them apart, because an ECG may sit near 0.8 mV or near 1024 counts.
"""

import numpy as np

from neurobeat_streaming.core.chunks import Floats

_MIN_VALUES = 150
# The score that shows QRS complexes, for each number of values that are averaged first. Averaging takes noise and
# mains hum out of an ECG, but it also smooths RR intervals, so it needs a higher score.
_MIN_SCORES = {1: 1.35, 2: 1.55, 5: 1.55}
_BURSTINESS_WEIGHT = 1.5
_ENVELOPE_SAMPLES = 8
_MIN_PERIOD_SAMPLES = 20


def is_waveform(excerpts: list[Floats]) -> bool | None:
    """Whether at least half of a column's excerpts look like ECG. Return None if they are too short or too flat."""
    usable = [excerpt for excerpt in excerpts if len(excerpt) >= _MIN_VALUES and np.ptp(excerpt) > 0]
    votes = [
        any(_has_qrs_complexes(_block_means(excerpt, size), min_score) for size, min_score in _MIN_SCORES.items())
        for excerpt in usable
    ]
    return sum(votes) >= len(votes) / 2 if votes else None


def _block_means(values: Floats, size: int) -> Floats:
    means: Floats = values[: len(values) // size * size].reshape(-1, size).mean(axis=1)
    return means


def _has_qrs_complexes(values: Floats, min_score: float) -> bool:
    """Whether the values change in short bursts that run one way for several samples, or that recur periodically.

    RR intervals change all the time, or else by single ectopic beats, where each step is undone by the next.
    """
    if len(values) < _MIN_VALUES:
        return False
    slopes = _clip_outliers(values[2:] - values[:-2])
    energy = np.sort(slopes**2)
    if not energy.any():
        return False
    burstiness = energy[-len(energy) // 10 :].sum() / energy.sum()  # The share of the steepest tenth of the slopes.
    step_correlation = _autocorrelation(_clip_outliers(np.diff(values)))[1]
    if step_correlation + _BURSTINESS_WEIGHT * burstiness > min_score:
        return True
    is_periodic = _periodicity(slopes) > 0.3 + 5 / np.sqrt(len(values))
    return bool(is_periodic and burstiness > 0.35 and _autocorrelation(values)[1] > 0.5)


def _clip_outliers(values: Floats) -> Floats:
    limit = float(np.quantile(np.abs(values), 0.99))
    return np.clip(values, -limit, limit)


def _periodicity(slopes: Floats) -> float:
    """Return the peak autocorrelation of the slopes' envelope, beyond its first zero crossing."""
    correlations = _autocorrelation(np.convolve(np.abs(slopes), np.ones(_ENVELOPE_SAMPLES), "valid"))
    min_lag = max(int(np.argmax(correlations < 0)), _MIN_PERIOD_SAMPLES)
    return float(correlations[min_lag : len(slopes) // 2].max(initial=0))


def _autocorrelation(values: Floats) -> Floats:
    size = 1 << (len(values) - 1).bit_length()
    power = np.abs(np.fft.rfft(values - values.mean(), 2 * size)) ** 2
    covariances = np.fft.irfft(power)[: len(values)]
    return covariances / covariances[0] if covariances[0] > 0 else covariances
