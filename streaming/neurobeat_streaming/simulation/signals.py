"""Synthetic ECG, ICP and arterial pressure waveforms for given beat times."""

import math
from typing import NamedTuple

import numpy as np

from neurobeat_streaming.core.channels import MIN_WAVEFORM_HZ
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.simulation.scenarios import BREATHING_HZ, ScenarioTimeline


class _EcgWave(NamedTuple):
    """One wave of the ECG, as a Gaussian curve."""

    delay_s: float  # From the R peak to the centre of the wave.
    sd_s: float
    height_mv: float


_QRS_WAVES = (_EcgWave(-0.030, 0.008, -0.10), _EcgWave(0.0, 0.010, 1.10), _EcgWave(0.032, 0.009, -0.22))
_P_WAVE = _EcgWave(-0.17, 0.022, 0.12)
_T_WAVE = _EcgWave(0.28, 0.048, 0.30)
_GAUSSIAN_CUTOFF_SD = 5

_PULSE_DELAY_S = 0.12
_PULSE_PHASES = np.linspace(0, 1, 257)  # The fraction of the beat that has passed.
_SLOW_WAVE_COUNT = 24
_MIN_SLOW_WAVE_PERIOD_S = 25
_MAX_SLOW_WAVE_PERIOD_S = 300


class EcgGenerator:
    """Generates one ECG lead in mV, with P, QRS and T waves at the exact beat times, baseline wander and noise."""

    def __init__(self, timeline: ScenarioTimeline, rate_hz: float, rng: np.random.Generator) -> None:
        self._timeline = timeline
        self._rate_hz = rate_hz
        self._rng = rng

    def generate(self, times_s: Floats, beats_s: Floats) -> Floats:
        """Return the ECG at `times_s`. `beats_s` must extend a few seconds beyond both ends of `times_s`."""
        state = self._timeline.state_at(float(times_s[0]))
        ecg = self._pqrst_waves(times_s, beats_s) + state.wander_mv * _baseline_wander(times_s)
        ecg += state.noise_uv / 1000 * self._rng.standard_normal(len(times_s))

        seconds = np.arange(math.floor(times_s[0]), math.floor(times_s[-1]) + 1, dtype=np.float64)
        states = self._timeline.states_at(seconds)
        if np.any(states.fibrillation):
            ecg += _zero_order_hold(states.fibrillation, times_s) * _fibrillatory_waves(times_s)
        if np.any(states.lead_off):
            ecg[_zero_order_hold(states.lead_off, times_s) > 0.5] = 0.0
        return ecg

    def _pqrst_waves(self, times_s: Floats, beats_s: Floats) -> Floats:
        states = self._timeline.states_at(beats_s)
        breathing_gain = 1 + 0.05 * np.sin(2 * np.pi * BREATHING_HZ * beats_s)
        p_gain = breathing_gain * (1 - states.fibrillation)  # Atrial fibrillation has no P waves.
        time_scale = np.sqrt(60 / np.asarray(states.heart_rate_bpm))  # Bazett's formula for QT, applied to PR too.

        ecg = np.zeros(len(times_s))
        for wave in _QRS_WAVES:
            sds_s = np.full(len(beats_s), wave.sd_s)
            ecg += self._sum_gaussians(times_s, beats_s + wave.delay_s, sds_s, wave.height_mv * breathing_gain)
        for wave, gain in ((_P_WAVE, p_gain), (_T_WAVE, breathing_gain)):
            centres_s = beats_s + wave.delay_s * time_scale
            ecg += self._sum_gaussians(times_s, centres_s, wave.sd_s * time_scale, wave.height_mv * gain)
        return ecg

    def _sum_gaussians(self, times_s: Floats, centres_s: Floats, sds_s: Floats, heights_mv: Floats) -> Floats:
        """Return the sum of Gaussian curves at `times_s`. Each is evaluated only near its centre."""
        centres = (centres_s - times_s[0])[:, None] * self._rate_hz
        sds = sds_s[:, None] * self._rate_hz
        radius = math.ceil(_GAUSSIAN_CUTOFF_SD * sds.max())
        indices = np.rint(centres).astype(np.int64) + np.arange(-radius, radius + 1)
        values = heights_mv[:, None] * np.exp(-0.5 * ((indices - centres) / sds) ** 2)
        # One extra bin at each end collects the values that lie outside `times_s`.
        bins = np.clip(indices + 1, 0, len(times_s) + 1)
        sums = np.bincount(bins.ravel(), values.ravel(), len(times_s) + 2)
        return np.asarray(sums[1:-1], np.float64)


class PressureGenerator:
    """Generates ICP and arterial pressure in mmHg, as the sum of a level, slow waves, breathing and a pulse."""

    def __init__(self, timeline: ScenarioTimeline, rate_hz: float, rng: np.random.Generator) -> None:
        self._timeline = timeline
        self._is_waveform = rate_hz >= MIN_WAVEFORM_HZ
        self._rng = rng
        self._abp_slow_waves = _SlowWaves(rng)
        self._icp_slow_waves = _SlowWaves(rng)

    def generate(self, times_s: Floats, beats_s: Floats) -> tuple[Floats, Floats]:
        """Return ICP and arterial pressure at `times_s`.

        At a sampling rate that is too low for a pulse, they are mean pressures, like the numbers on a monitor.
        """
        seconds = np.arange(math.floor(times_s[0]), math.floor(times_s[-1]) + 2, dtype=np.float64)
        mean_icp, mean_abp = self._mean_pressures(seconds)
        icp = np.interp(times_s, seconds, mean_icp)
        abp = np.interp(times_s, seconds, mean_abp)
        if not self._is_waveform:
            return icp, abp
        icp_pulsation, abp_pulsation = self._pulsations(times_s, beats_s, seconds)
        return icp + icp_pulsation, abp + abp_pulsation

    def _mean_pressures(self, seconds: Floats) -> tuple[Floats, Floats]:
        """Return the level plus the slow waves, for ICP and for arterial pressure."""
        states = self._timeline.states_at(seconds)
        abp_waves = self._abp_slow_waves.at(seconds)
        independent_waves = self._icp_slow_waves.at(seconds)
        icp_waves = states.reactivity * abp_waves + np.sqrt(1 - states.reactivity**2) * independent_waves
        icp_sd_mmhg = 0.4 + 0.025 * states.icp_mmhg
        return states.icp_mmhg + icp_sd_mmhg * icp_waves, states.abp_mmhg + 2.0 * abp_waves

    def _pulsations(self, times_s: Floats, beats_s: Floats, seconds: Floats) -> tuple[Floats, Floats]:
        """Return the sum of the pulse, breathing and noise, for ICP and for arterial pressure."""
        states = self._timeline.states_at(seconds)
        icp_amplitude = np.interp(times_s, seconds, states.icp_pulse_mmhg)
        abp_amplitude = np.interp(times_s, seconds, states.abp_pulse_mmhg)
        # The ICP pulse changes its shape as ICP rises from 12 to 32 mmHg.
        stiffness = np.interp(times_s, seconds, np.clip((states.icp_mmhg - 12) / 20, 0, 1))

        phases = np.interp(times_s - _PULSE_DELAY_S, beats_s, np.arange(len(beats_s))) % 1
        abp_pulse = np.interp(phases, _PULSE_PHASES, _ABP_PULSE)
        compliant_pulse = np.interp(phases, _PULSE_PHASES, _COMPLIANT_ICP_PULSE)
        stiff_pulse = np.interp(phases, _PULSE_PHASES, _STIFF_ICP_PULSE)
        icp_pulse = compliant_pulse + stiffness * (stiff_pulse - compliant_pulse)

        breathing = np.sin(2 * np.pi * BREATHING_HZ * times_s)
        noise = self._rng.standard_normal((2, len(times_s)))
        return (
            icp_amplitude * (icp_pulse + 0.15 * breathing) + 0.03 * noise[0],
            abp_amplitude * (abp_pulse + 0.05 * breathing) + 0.2 * noise[1],
        )


class _SlowWaves:
    """A sum of sines with random periods and phases, with variance 1."""

    def __init__(self, rng: np.random.Generator) -> None:
        log_periods = rng.uniform(
            math.log(_MIN_SLOW_WAVE_PERIOD_S), math.log(_MAX_SLOW_WAVE_PERIOD_S), _SLOW_WAVE_COUNT
        )
        self._radians_per_s = 2 * np.pi / np.exp(log_periods)
        self._phases = rng.uniform(0, 2 * np.pi, _SLOW_WAVE_COUNT)

    def at(self, times_s: Floats) -> Floats:
        waves: Floats = np.sin(times_s[:, None] * self._radians_per_s + self._phases).sum(axis=1)
        return waves * math.sqrt(2 / _SLOW_WAVE_COUNT)


def _zero_order_hold(per_second: float | Floats, times_s: Floats) -> Floats:
    """Resample one value per second to `times_s`, by repeating each value until the next."""
    values: Floats = np.asarray(per_second)[times_s.astype(np.int64) - math.floor(times_s[0])]
    return values


def _baseline_wander(times_s: Floats) -> Floats:
    """Return breathing plus a slower sine, with a maximum of 1."""
    return 0.5 * np.sin(2 * np.pi * BREATHING_HZ * times_s + 1) + 0.5 * np.sin(2 * np.pi * 0.043 * times_s)


def _fibrillatory_waves(times_s: Floats) -> Floats:
    """Return the f waves of atrial fibrillation in mV, as a frequency-modulated sine around 6.3 Hz."""
    phases: Floats = 2 * np.pi * 6.3 * times_s + 4 * np.sin(2 * np.pi * 0.21 * times_s)
    return 0.04 * np.sin(phases)


def _pulse_shape(*peaks: tuple[float, float, float]) -> Floats:
    """Return the pulse of one beat, with mean 0 and range 1, from Gaussian peaks given as (phase, SD, height)."""
    gaussians = [height * np.exp(-0.5 * ((_PULSE_PHASES - phase) / sd) ** 2) for phase, sd, height in peaks]
    taper = (1 - np.exp(-((_PULSE_PHASES / 0.07) ** 2))) * (1 - _PULSE_PHASES**4)  # It is 0 at both ends of the beat.
    shape = np.sum(gaussians, axis=0) * taper
    scaled: Floats = (shape - shape[:-1].mean()) / np.ptp(shape)
    return scaled


_ABP_PULSE = _pulse_shape((0.14, 0.075, 1.0), (0.28, 0.06, 0.45), (0.48, 0.07, 0.2), (0.5, 0.28, 0.35))
_COMPLIANT_ICP_PULSE = _pulse_shape((0.13, 0.05, 1.0), (0.28, 0.06, 0.7), (0.47, 0.08, 0.4), (0.45, 0.28, 0.4))
# At high ICP, the second peak of the pulse (P2) is higher than the first (P1).
_STIFF_ICP_PULSE = _pulse_shape((0.13, 0.05, 0.4), (0.29, 0.09, 1.0), (0.48, 0.09, 0.45), (0.45, 0.28, 0.4))
