"""Draws one ECG lead, in mV, around exact beat times.

Draws ICP and arterial pressure, in mmHg: a level, slow waves, breathing and a pulse for every beat.

The ARFIMA filter that turns shocks of unit variance into RR deviations of unit SDNN.

Beat times whose intervals follow the story's ARFIMA-GARCH.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.simulation.scenarios import BREATHING_HZ, Physiology, Story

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


MEMORY_BEATS = 4096

_SDNN_BEATS = 1024
_AR_ORDER = 14
_LF_HZ = 0.095
# Letting memory fade beyond the longest window keeps the heart rate from wandering off when d is 0.5 or more.
_FADE = 1 - 1 / 1024
_CYCLES = np.arange(MEMORY_BEATS + 1) / (2 * MEMORY_BEATS)
_SHIFT = np.exp(-2j * np.pi * _CYCLES)
_LOG_DIFFERENCE = np.log(1 - _FADE * _SHIFT)
_KEPT_BY_CENTRING = 1 - np.sinc(_SDNN_BEATS * _CYCLES) ** 2
# The frequencies that local Whittle uses, m = n^0.8, in windows of 1024 to 2048 beats.
_WHITTLE_BAND = (_CYCLES > 0.0005) & (_CYCLES < 0.225)


@lru_cache(maxsize=64)
def impulse_response(d: float, heart_rate_bpm: int, lf_gain: float) -> Floats:
    gain = np.exp(-d * _LOG_DIFFERENCE) / np.fft.rfft(_ar_polynomial(heart_rate_bpm, lf_gain), 2 * MEMORY_BEATS)
    variance = np.mean(np.abs(gain) ** 2 * _KEPT_BY_CENTRING)
    response: Floats = np.fft.irfft(gain)[:MEMORY_BEATS] / np.sqrt(variance)
    return response


@lru_cache(maxsize=256)
def _ar_polynomial(heart_rate_bpm: int, lf_gain: float) -> Floats:
    """The Yule-Walker fit to a spectrum with an LF and an HF peak."""
    covariances = np.fft.irfft(_short_memory_spectrum(60 / heart_rate_bpm, lf_gain))[: _AR_ORDER + 1]
    lags = np.arange(_AR_ORDER)
    return np.append(1.0, -np.linalg.solve(covariances[abs(lags[:, None] - lags)], covariances[1:]))


def _short_memory_spectrum(rr_s: float, lf_gain: float) -> Floats:
    peaks = 1 + 5 * lf_gain * _peak(_LF_HZ * rr_s, 0.012) + 6 * _peak(BREATHING_HZ * rr_s, 0.012)
    # Peaks tilt the spectrum, and local Whittle reads tilt as d. A shelf at the other end sets its score to zero.
    weights = np.log(_CYCLES[_WHITTLE_BAND])
    weights -= weights.mean()
    tilt = weights @ peaks[_WHITTLE_BAND]
    shelf = _peak(0.0 if tilt > 0 else 0.22, 0.07)
    spectrum: Floats = peaks - tilt / (weights @ shelf[_WHITTLE_BAND]) * shelf
    return spectrum


def _peak(centre: float, half_width: float) -> Floats:
    return 1 / (1 + ((_CYCLES - centre) / half_width) ** 2)


_STEP_BEATS = 32
_SHORTEST_RR_S = 0.2
_FIRST_BEAT_S = -6.0  # The waves of earlier beats reach into the first samples.


def beat_times(story: Story, random: np.random.Generator) -> Iterator[Floats]:
    """Yield the times of the beats in s, a few at a time, for ever."""
    time_s = _FIRST_BEAT_S
    sinus = _SinusNode(story.at(0.0), random)
    while True:
        state = story.at(max(time_s, 0.0))
        rr_s = _fibrillating(state, random) if state.fibrillation > 0.5 else sinus.intervals_s(state)
        times_s = time_s + np.cumsum(np.maximum(rr_s, _SHORTEST_RR_S))
        time_s = float(times_s[-1])
        yield times_s


def _fibrillating(state: Physiology, random: np.random.Generator) -> Floats:
    """Independent intervals: a refractory period, then a skewed wait."""
    return 60 / state.heart_rate_bpm * (0.55 + random.gamma(4.0, 0.45 / 4, _STEP_BEATS))


class _SinusNode:
    def __init__(self, state: Physiology, random: np.random.Generator) -> None:
        self._random = random
        self._state = state
        self._variance = 1.0
        self._shocks = self._next_shocks(state, MEMORY_BEATS + _STEP_BEATS - 1)

    def intervals_s(self, state: Physiology) -> Floats:
        self._shocks = np.append(self._shocks[_STEP_BEATS:], self._next_shocks(state, _STEP_BEATS))
        # A cross-fade, because a sudden new filter would put a step into RR.
        before, after = self._filtered_s(self._state), self._filtered_s(state)
        self._state = state
        return before + (after - before) * np.arange(1, _STEP_BEATS + 1) / _STEP_BEATS

    def _filtered_s(self, state: Physiology) -> Floats:
        response = impulse_response(round(state.d, 3), round(state.heart_rate_bpm), round(state.lf_gain, 1))
        deviations = np.convolve(self._shocks, response, "valid")
        return np.asarray(60 / state.heart_rate_bpm + state.sdnn_ms / 1000 * deviations, np.float64)

    def _next_shocks(self, state: Physiology, count: int) -> Floats:
        """GARCH(1, 1) shocks whose long-run variance is 1."""
        shocks = []
        for draw in self._random.standard_normal(count).tolist():
            shock = draw * math.sqrt(self._variance)
            self._variance = 1 - state.u - state.v + state.u * shock * shock + state.v * self._variance
            shocks.append(shock)
        return np.array(shocks)
