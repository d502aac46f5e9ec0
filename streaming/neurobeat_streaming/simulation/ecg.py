"""Draws one ECG lead, in mV, around exact beat times."""

import math

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.simulation.physiology import BREATHING_HZ
from neurobeat_streaming.simulation.scenarios import Story

# Each wave is a bell: its centre after the beat in s, its SD in s, and its height in mV.
_QRS = ((-0.030, 0.008, -0.10), (0.0, 0.010, 1.10), (0.032, 0.009, -0.22))
_P = (-0.17, 0.022, 0.12)
_T = (0.28, 0.048, 0.30)
_REACH_SD = 5


class Ecg:
    def __init__(self, story: Story, rate_hz: float, random: np.random.Generator) -> None:
        self._story = story
        self._rate_hz = rate_hz
        self._random = random

    def draw(self, times_s: Floats, beats_s: Floats) -> Floats:
        """`beats_s` must reach a few seconds past both ends of `times_s`."""
        state = self._story.at(float(times_s[0]))
        ecg = self._complexes(times_s, beats_s) + state.wander_mv * _wander(times_s)
        ecg += state.noise_uv / 1000 * self._random.standard_normal(len(times_s))
        seconds = np.arange(math.floor(times_s[0]), math.floor(times_s[-1]) + 1, dtype=np.float64)
        states = self._story.over(seconds)
        if np.any(states.fibrillation):
            ecg += _held(states.fibrillation, times_s) * _fibrillatory_waves(times_s)
        if np.any(states.lead_off):
            ecg[_held(states.lead_off, times_s) > 0.5] = 0.0
        return ecg

    def _complexes(self, times_s: Floats, beats_s: Floats) -> Floats:
        states = self._story.over(beats_s)
        size = 1 + 0.05 * np.sin(2 * np.pi * BREATHING_HZ * beats_s)
        stretch = np.sqrt(60 / np.asarray(states.heart_rate_bpm))  # Bazett's rule for QT, and PR likewise.
        ecg = np.zeros(len(times_s))
        for delay_s, width_s, height_mv in _QRS:
            ecg += self._bells(times_s, beats_s + delay_s, np.full(len(beats_s), width_s), height_mv * size)
        for (delay_s, width_s, height_mv), scale in ((_P, size * (1 - states.fibrillation)), (_T, size)):
            ecg += self._bells(times_s, beats_s + delay_s * stretch, width_s * stretch, height_mv * scale)
        return ecg

    def _bells(self, times_s: Floats, centres_s: Floats, widths_s: Floats, heights: Floats) -> Floats:
        centres = (centres_s - times_s[0])[:, None] * self._rate_hz
        widths = widths_s[:, None] * self._rate_hz
        reach = math.ceil(_REACH_SD * widths.max())
        samples = np.rint(centres).astype(np.int64) + np.arange(-reach, reach + 1)
        values = heights[:, None] * np.exp(-0.5 * ((samples - centres) / widths) ** 2)
        # One spare bin at each end takes whatever falls outside.
        bins = np.clip(samples + 1, 0, len(times_s) + 1)
        return np.asarray(np.bincount(bins.ravel(), values.ravel(), len(times_s) + 2)[1:-1], np.float64)


def _held(each_second: float | Floats, times_s: Floats) -> Floats:
    held: Floats = np.asarray(each_second)[times_s.astype(np.int64) - math.floor(times_s[0])]
    return held


def _wander(times_s: Floats) -> Floats:
    return 0.5 * np.sin(2 * np.pi * BREATHING_HZ * times_s + 1) + 0.5 * np.sin(2 * np.pi * 0.043 * times_s)


def _fibrillatory_waves(times_s: Floats) -> Floats:
    phases: Floats = 2 * np.pi * 6.3 * times_s + 4 * np.sin(2 * np.pi * 0.21 * times_s)
    return 0.04 * np.sin(phases)
