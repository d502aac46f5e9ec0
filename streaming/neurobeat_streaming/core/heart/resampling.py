"""Brings one run of one lead to the grid, without its baseline or mains hum, and flags the samples that are faulty."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.core.heart.grid import ABSENT, RAILED, STEP_US, STILL, Codes, Singles, Stretch
from neurobeat_streaming.core.heart.kernels import inner_simd, kernel
from neurobeat_streaming.core.heart.spikes import look_ahead, shrink_spikes
from neurobeat_streaming.core.saving import saved

HIGH_PASS_HZ = 0.5
LOW_PASS_HZ = 41.0
FILTER_S = 0.2  # With the Kaiser window below, 50 Hz lies in the stop band.
KAISER_BETA = 5.0
PHASES_PER_S = 50_000
LONGEST_BRIDGE_S = 0.04
STILL_S = 2.5  # A coarse converter can rest on one value for most of a slow beat.
RAILED_S = 0.1
LARGEST_VALUE = 1e15  # Its square must fit single precision.

_LAST, _LEVEL, _PEAK, _HELD, _UNSEEN, _FAULT = range(6)


@saved(name="Resampler")
@dataclass
class Resampler:
    """A polyphase filter for any rate. Unlike `scipy.signal.resample_poly`, it goes on from chunk to chunk."""

    rate_hz: float
    offset_us: int  # of the run's first sample from the grid's
    next_index: int
    count: int = 0
    tail: Singles = field(default_factory=lambda: np.zeros(0, np.float32))
    tail_flags: Codes = field(default_factory=lambda: np.zeros(0, np.uint8))
    state: Floats = field(default_factory=lambda: np.array([0, 0, 0, 0, np.inf, 0]))

    @classmethod
    def starting(cls, rate_hz: float, offset_us: int) -> "Resampler":
        taps = _filters(rate_hz).shape[1] + look_ahead(rate_hz)
        tail, flags = np.zeros(taps, np.float32), np.zeros(taps, np.uint8)
        return cls(float(rate_hz), offset_us, -(-offset_us // STEP_US), 0, tail, flags)

    def push(self, values: Floats) -> Stretch:
        values = np.require(values, np.float64, ["C", "W"])
        signal, flags = _condition(values, self.rate_hz, self.state, self.tail, self.tail_flags)
        kept = len(self.tail)
        unsettled = look_ahead(self.rate_hz)
        shrink_spikes(signal, flags, kept - unsettled, len(signal) - unsettled, self.rate_hz)
        stretch = self._filtered(signal[:-unsettled], flags, self.count - kept)
        self.count += len(values)
        self.tail, self.tail_flags = signal[-kept:].copy(), flags[-kept:].copy()
        return stretch

    def finish(self) -> Stretch:
        """The samples that were waiting for the filter's later half."""
        padding = (0, _filters(self.rate_hz).shape[1] // 2)
        signal, flags = np.pad(self.tail, padding, "edge"), np.pad(self.tail_flags, padding, "edge")
        return self._filtered(signal, flags, self.count - len(self.tail))

    def _filtered(self, signal: Singles, flags: Codes, first_sample: int) -> Stretch:
        elapsed_us = self.next_index * STEP_US - self.offset_us
        filtered = _resample(signal, flags, first_sample, elapsed_us, self.rate_hz, _filters(self.rate_hz))
        stretch = Stretch(self.next_index, *filtered)
        self.next_index = stretch.stop
        return stretch


@functools.lru_cache(maxsize=32)
def _filters(rate_hz: float) -> Singles:
    """A windowed sinc for each fraction of a sample, from 0 to 1."""
    half = 4 * math.ceil(FILTER_S * rate_hz / 8)
    fractions = np.linspace(0, 1, math.ceil(PHASES_PER_S / rate_hz) + 1)
    lags_s = (np.arange(1 - half, half + 1) - fractions[:, None]) / rate_hz
    inside = 1 - (2 * lags_s / FILTER_S) ** 2
    taps = np.sinc(2 * LOW_PASS_HZ * lags_s) * (np.i0(KAISER_BETA * np.sqrt(inside.clip(0))) - 1)
    return np.asarray(taps / taps.sum(axis=1, keepdims=True), np.float32)


@kernel
def _condition(
    values: Floats, rate_hz: float, state: Floats, tail: Singles, tail_flags: Codes
) -> tuple[Singles, Codes]:
    """The tail, then the values high-passed. The filter takes differences, so that a gap leaves no step."""
    kept = len(tail)
    whole, whole_flags = np.empty(kept + len(values), np.float32), np.empty(kept + len(values), np.uint8)
    for i in range(kept):
        whole[i], whole_flags[i] = tail[i], tail_flags[i]
    signal, flags = whole[kept:], whole_flags[kept:]
    decay, fading = math.exp(-2 * math.pi * HIGH_PASS_HZ / rate_hz), math.exp(-0.5 / rate_hz)
    bridge, railed, still = LONGEST_BRIDGE_S * rate_hz, int(RAILED_S * rate_hz), int(STILL_S * rate_hz)
    last, level, peak, unseen = state[_LAST], state[_LEVEL], state[_PEAK], state[_UNSEEN]
    held, fault = int(state[_HELD]), int(state[_FAULT])
    for i in range(len(values)):
        step = 0.0
        if abs(values[i]) < LARGEST_VALUE:
            if unseen <= bridge:
                step = values[i] - last
            last, unseen = values[i], 0.0
        else:
            unseen += 1
        level = decay * level + step
        peak = max(fading * peak, abs(level))
        held = (held + 1) * (step == 0)
        if held < railed:
            fault = 0
        elif held == railed and abs(level) > 0.4 * peak:  # Resting far from the baseline.
            fault = RAILED
        elif held >= still:
            fault, level, peak = STILL, 0.0, 0.0
        signal[i], flags[i] = level, ABSENT if unseen > bridge else fault
    state[_LAST], state[_LEVEL], state[_PEAK], state[_UNSEEN] = last, level, peak, unseen
    state[_HELD], state[_FAULT] = held, fault
    return whole, whole_flags


@kernel
def _resample(
    signal: Singles, flags: Codes, first_sample: int, elapsed_us: int, rate_hz: float, filters: Singles
) -> tuple[Singles, Codes]:
    phases, half = len(filters) - 1, filters.shape[1] // 2
    per_us = rate_hz / SECOND_US
    most = int(len(signal) / (per_us * STEP_US)) + 2
    out, out_flags = np.empty(most, np.float32), np.empty(most, np.uint8)
    count = 0
    while True:
        position = (elapsed_us + count * STEP_US) * per_us
        centre = int(position) - first_sample
        if centre + half >= len(signal):
            return out[:count], out_flags[:count]
        phase = int((position - int(position)) * phases + 0.5)
        out[count] = _weighted_sum(signal, centre - half + 1, filters, phase)
        out_flags[count] = flags[centre]
        count += 1


@inner_simd
def _weighted_sum(signal: Singles, first: int, filters: Singles, phase: int) -> np.float32:
    total = np.float32(0)
    for tap in range(filters.shape[1]):
        total += signal[np.uint64(first + tap)] * filters[phase, tap]  # Unsigned, or numba checks for wrapping.
    return total
