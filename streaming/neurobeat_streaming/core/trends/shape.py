"""What cleaning looks at in a pressure: the level and the pulse of each second."""

from typing import NamedTuple

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.trends.sampling import SLOWEST_WAVEFORM_HZ
from neurobeat_streaming.core.trends.ticks import TICK_HZ, Steps

_RAMP = np.arange(TICK_HZ) - (TICK_HZ - 1) / 2
_RAMP /= np.linalg.norm(_RAMP)
_HEART_HZ = (0.6, 3.6)
_CLEAR_PEAK = 5.0  # Times the spectrum's median.
_CLEAR_PULSE = 1.6  # Times the noise.
_RINGING_SEEN_HZ = 50.0
_FAINTEST_MMHG = 0.03


class Shape(NamedTuple):
    """One step, in mmHg. NaN stands for what cannot be told.

    A second's pulse is its RMS about a straight line, and its travel is the length of its path.
    `level` and `pulse` are medians over the seconds; `trough` and `peak` are the lowest and highest tick.
    """

    end_us: int
    is_waveform: bool
    levels: list[float]
    pulses: list[float]
    travels: list[float]
    mean: float
    level: float
    pulse: float
    trough: float
    peak: float
    ticks: Floats


def shapes_of(steps: Steps, *, rings: bool) -> list[Shape]:
    """`rings` is for a line of fluid, which answers a knock with swings faster than the ticks."""
    ticks = _ratio(steps.areas, steps.covered_s)
    areas, covered_s = steps.areas.sum(axis=2), steps.covered_s.sum(axis=2)
    levels = _ratio(areas, covered_s)
    jitter, rates_hz = steps.jitter.sum(axis=2), np.array(steps.rates_hz)[:, None]
    pulses = _pulses(ticks - levels[..., None])
    pulses[pulses < _CLEAR_PULSE * _noise(jitter, rates_hz)] = 0.0
    travels = np.where(rings & (rates_hz >= _RINGING_SEEN_HZ), jitter * rates_hz, _moves(ticks).sum(axis=2))
    are_waveforms = [rate_hz >= SLOWEST_WAVEFORM_HZ for rate_hz in steps.rates_hz]
    extremes = np.fmin.reduce(ticks, axis=(1, 2)), np.fmax.reduce(ticks, axis=(1, 2))
    means = _ratio(areas.sum(axis=1), covered_s.sum(axis=1))
    features = (levels, pulses, travels, means, _medians(levels), _medians(pulses), *extremes)
    return list(map(Shape, steps.ends_us, are_waveforms, *(feature.tolist() for feature in features), ticks))


def _medians(rows: Floats) -> Floats:
    """The lower middle value of each row, less its NaN. `np.nanmedian` is far slower, and warns of an empty row."""
    middles = np.maximum(np.isfinite(rows).sum(axis=1) - 1, 0) // 2
    medians: Floats = np.sort(rows)[np.arange(len(rows)), middles]
    return medians


def _pulses(swings: Floats) -> Floats:
    # A missing tick counts as no swing, so that a few lost samples do not hide the second's pulse.
    missing = np.isnan(swings)
    swings[missing] = 0.0
    squares = np.maximum((swings**2).sum(axis=2) - (swings * _RAMP).sum(axis=2) ** 2, 0)
    return np.where(missing.sum(axis=2) < TICK_HZ / 2, np.sqrt(squares / TICK_HZ), np.nan)


def _noise(jitter: Floats, rates_hz: Floats) -> Floats:
    """The SD that ticks would have if all movement inside them were white noise."""
    mean_move = jitter * rates_hz / np.maximum(rates_hz - TICK_HZ, TICK_HZ)
    noise: Floats = mean_move * np.sqrt(np.pi / 4 * TICK_HZ / rates_hz)
    return noise


def _moves(ticks: Floats) -> Floats:
    rows, moves = ticks.reshape(len(ticks), -1), np.zeros(ticks.shape)
    moves.reshape(rows.shape)[:, 1:] = np.fmax(np.abs(rows[:, 1:] - rows[:, :-1]), 0)
    return moves


def has_heartbeat(ticks: Floats) -> bool:
    """Whether 3 s or more of ticks hold a rhythm at a heart's rate, however weak, that stands out of their noise."""
    values = ticks.ravel()
    places, known = np.linspace(-1, 1, len(values)), np.isfinite(values)
    if known.sum() < 2 * TICK_HZ:
        return False
    drift = np.polyval(np.polyfit(places[known], values[known], 3), places)
    taper = np.hanning(len(values))
    spectrum = 2 * np.abs(np.fft.rfft(np.where(known, values - drift, 0.0) * taper)) / taper.sum()
    hz = np.fft.rfftfreq(len(values), 1 / TICK_HZ)
    is_peak = (hz >= _HEART_HZ[0]) & (hz <= _HEART_HZ[1]) & (spectrum >= np.roll(spectrum, 1))
    floor = max(_CLEAR_PEAK * float(np.median(spectrum[hz >= _HEART_HZ[0]])), _FAINTEST_MMHG)
    return bool((spectrum[is_peak] > floor).any())


def _ratio(areas: Floats, covered_s: Floats) -> Floats:
    ratio: Floats = np.divide(areas, covered_s, out=np.full(areas.shape, np.nan), where=covered_s > 0)
    return ratio
