"""Tells a waveform from a list of intervals. Their range cannot: an ECG may sit near 0.8 mV or 1024 counts."""

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.beats import USUAL_RR_S
from neurobeat_streaming.readers.text.spool import Spool

_EXCERPTS = 9
_EXCERPT_VALUES = 8192
_FEWEST_VALUES = 150
# Means of a few values take noise and mains hum out of an ECG, but also smooth RR, so they must clear a higher bar.
_BARS = {1: 1.35, 2: 1.55, 5: 1.55}


def excerpts_of(rows: Spool, column: int) -> list[Floats]:
    """Runs of values from all over a column, without the missing ones."""
    starts = np.unique(np.linspace(0, max(len(rows) - _EXCERPT_VALUES, 0), _EXCERPTS).astype(int))
    runs = (rows.column(column, start, start + _EXCERPT_VALUES) for start in starts)
    return [run[np.isfinite(run)] for run in runs]


def interval_unit_s(values: Floats) -> float | None:
    """The unit, s or ms, in which these would be heartbeat intervals."""
    if not len(values := values[values != 0]) or np.mean(values < 0) > 0.02:
        return None
    return next((unit for unit in (1.0, 1e-3) if USUAL_RR_S[0] <= np.median(values) * unit <= USUAL_RR_S[1]), None)


def keeps_rising(excerpts: list[Floats]) -> bool:
    steps = np.concatenate([np.diff(excerpt) for excerpt in excerpts])
    return bool(len(steps) and np.mean(steps < 0) < 0.02 and np.mean(steps > 0) > 0.25)


def is_waveform(excerpts: list[Floats]) -> bool | None:
    """None where the values are too few or too flat to tell."""
    judged = [excerpt for excerpt in excerpts if len(excerpt) >= _FEWEST_VALUES and np.ptp(excerpt) > 0]
    votes = [any(_has_complexes(_means(excerpt, size), bar) for size, bar in _BARS.items()) for excerpt in judged]
    return sum(votes) >= len(votes) / 2 if votes else None


def _means(values: Floats, size: int) -> Floats:
    means: Floats = values[: len(values) // size * size].reshape(-1, size).mean(axis=1)
    return means


def _has_complexes(values: Floats, bar: float) -> bool:
    """An ECG makes its changes in short bursts, which run one way for several samples or which recur on time.

    RR intervals change all the time, or else by single odd beats, where each step is undone by the next.
    """
    if len(values) < _FEWEST_VALUES:
        return False
    slopes = _without_outliers(values[2:] - values[:-2])
    if not (energy := np.sort(slopes**2)).any():
        return False
    burstiness = energy[-len(energy) // 10 :].sum() / energy.sum()
    if _correlations(_without_outliers(np.diff(values)))[1] + 1.5 * burstiness > bar:
        return True
    recurs = _recurrence(slopes) > 0.3 + 5 / np.sqrt(len(values))
    return bool(recurs and burstiness > 0.35 and _correlations(values)[1] > 0.5)


def _without_outliers(values: Floats) -> Floats:
    limit = float(np.quantile(np.abs(values), 0.99))
    return np.clip(values, -limit, limit)


def _recurrence(slopes: Floats) -> float:
    correlations = _correlations(np.convolve(np.abs(slopes), np.ones(8), "valid"))
    return float(correlations[max(int(np.argmax(correlations < 0)), 20) : len(slopes) // 2].max(initial=0))


def _correlations(values: Floats) -> Floats:
    size = 1 << (len(values) - 1).bit_length()
    products = np.fft.irfft(np.abs(np.fft.rfft(values - values.mean(), 2 * size)) ** 2)[: len(values)]
    return products / products[0] if products[0] > 0 else products
