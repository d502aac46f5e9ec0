"""What cleaning looks at in a pressure: the level and the pulse of each second."""

from dataclasses import dataclass

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.trends.sampling import SLOWEST_WAVEFORM_HZ
from neurobeat_streaming.core.trends.ticks import TICK_HZ, Steps

_RAMP = np.arange(TICK_HZ) - (TICK_HZ - 1) / 2
_RAMP /= np.linalg.norm(_RAMP)
_HEART_HZ = (0.6, 3.6)
_CLEAR_PEAK = 5.0  # Times the spectrum's median. White noise reaches that in under one run in a thousand.
_FAINTEST_MMHG = 0.03


@dataclass(frozen=True)
class Shape:
    """One step, in mmHg. A second's pulse is its RMS about a straight line. NaN stands for what cannot be told."""

    end_us: int
    is_waveform: bool
    levels: list[float]
    pulses: list[float]
    peak: float
    ticks: Floats


def shapes_of(steps: Steps) -> list[Shape]:
    ticks = _ratio(steps.areas, steps.covered_s)
    levels = _ratio(steps.areas.sum(axis=2), steps.covered_s.sum(axis=2))
    swings = ticks - levels[..., None]
    # A missing tick counts as no swing, so that a few lost samples do not hide the second's pulse.
    known = steps.covered_s > 0
    swings[~known] = 0.0
    squares = np.maximum((swings**2).sum(axis=2) - (swings * _RAMP).sum(axis=2) ** 2, 0)
    pulses = np.where(known.sum(axis=2) > TICK_HZ / 2, np.sqrt(squares / TICK_HZ), np.nan)
    peaks = np.fmax.reduce(ticks, axis=(1, 2))
    are_waveforms = [rate_hz >= SLOWEST_WAVEFORM_HZ for rate_hz in steps.rates_hz]
    return list(map(Shape, steps.ends_us, are_waveforms, levels.tolist(), pulses.tolist(), peaks.tolist(), ticks))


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
