"""Draws ICP and arterial pressure, in mmHg: a level, slow waves, breathing and a pulse for every beat."""

import math

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.simulation.physiology import BREATHING_HZ
from neurobeat_streaming.simulation.scenarios import Story

_SLOWEST_WAVEFORM_HZ = 10.0
_PULSE_DELAY_S = 0.12
_PHASES = np.linspace(0, 1, 257)


def _pulse_shape(*bells: tuple[float, float, float]) -> Floats:
    """One beat's pulse from bells of (phase, width, height), with a mean of 0 and a range of 1."""
    shape = np.sum([height * np.exp(-0.5 * ((_PHASES - at) / width) ** 2) for at, width, height in bells], axis=0)
    shape *= (1 - np.exp(-((_PHASES / 0.07) ** 2))) * (1 - _PHASES**4)
    scaled: Floats = (shape - shape[:-1].mean()) / np.ptp(shape)
    return scaled


_ARTERIAL = _pulse_shape((0.14, 0.075, 1.0), (0.28, 0.06, 0.45), (0.48, 0.07, 0.2), (0.5, 0.28, 0.35))
_COMPLIANT = _pulse_shape((0.13, 0.05, 1.0), (0.28, 0.06, 0.7), (0.47, 0.08, 0.4), (0.45, 0.28, 0.4))
# As pressure rises, the second peak of the ICP pulse overtakes the first.
_STIFF = _pulse_shape((0.13, 0.05, 0.4), (0.29, 0.09, 1.0), (0.48, 0.09, 0.45), (0.45, 0.28, 0.4))


class _SlowWaves:
    """A sum of sines with periods of 25 s to 5 min and unit variance."""

    def __init__(self, random: np.random.Generator, count: int = 24) -> None:
        self._radians_per_s = 2 * np.pi / np.exp(random.uniform(math.log(25), math.log(300), count))
        self._phases = random.uniform(0, 2 * np.pi, count)

    def at(self, times_s: Floats) -> Floats:
        waves: Floats = np.sin(times_s[:, None] * self._radians_per_s + self._phases).sum(axis=1)
        return waves * math.sqrt(2 / len(self._phases))


class Pressures:
    def __init__(self, story: Story, rate_hz: float, random: np.random.Generator) -> None:
        self._story = story
        self._is_waveform = rate_hz >= _SLOWEST_WAVEFORM_HZ
        self._random = random
        self._arterial_waves, self._cranial_waves = _SlowWaves(random), _SlowWaves(random)

    def draw(self, times_s: Floats, beats_s: Floats) -> tuple[Floats, Floats]:
        """ICP and arterial pressure. At a rate too low for a pulse they are means, as a monitor's numbers are."""
        seconds = np.arange(math.floor(times_s[0]), math.floor(times_s[-1]) + 2, dtype=np.float64)
        icp, abp = (np.interp(times_s, seconds, level) for level in self._levels(seconds))
        if self._is_waveform:
            icp_ripple, abp_ripple = self._ripples(times_s, beats_s, seconds)
            return icp + icp_ripple, abp + abp_ripple
        return icp, abp

    def _levels(self, seconds: Floats) -> tuple[Floats, Floats]:
        state = self._story.over(seconds)
        arterial = self._arterial_waves.at(seconds)
        cranial = state.reactivity * arterial + np.sqrt(1 - state.reactivity**2) * self._cranial_waves.at(seconds)
        return state.icp_mmhg + (0.4 + 0.025 * state.icp_mmhg) * cranial, state.abp_mmhg + 2.0 * arterial

    def _ripples(self, times_s: Floats, beats_s: Floats, seconds: Floats) -> tuple[Floats, Floats]:
        state = self._story.over(seconds)
        icp_pulse, abp_pulse, stiffness = (
            np.interp(times_s, seconds, values)
            for values in (state.icp_pulse_mmhg, state.abp_pulse_mmhg, np.clip((state.icp_mmhg - 12) / 20, 0, 1))
        )
        beats = np.interp(times_s - _PULSE_DELAY_S, beats_s, np.arange(len(beats_s)))
        arterial, compliant, stiff = (np.interp(beats % 1, _PHASES, shape) for shape in (_ARTERIAL, _COMPLIANT, _STIFF))
        breath = np.sin(2 * np.pi * BREATHING_HZ * times_s)
        noise = self._random.standard_normal((2, len(times_s)))
        return (
            icp_pulse * (compliant + stiffness * (stiff - compliant) + 0.15 * breath) + 0.03 * noise[0],
            abp_pulse * (arterial + 0.05 * breath) + 0.2 * noise[1],
        )
