"""ECG preprocessing: band-pass filtering and resampling of one lead to the grid, with flags on faulty samples.

The high-pass filter removes baseline wander. The low-pass filter of the resampler removes mains hum.
"""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart import pacing
from neurobeat_streaming.core.heart.kernels import inner_simd, kernel
from neurobeat_streaming.core.heart.types import (
    GRID_PERIOD_US,
    SAMPLE_CLIPPED,
    SAMPLE_FLAT,
    SAMPLE_MISSING,
    Codes,
    EcgBlock,
    Float32s,
)

HIGH_PASS_HZ = 0.5
LOW_PASS_HZ = 41.0
_FILTER_LENGTH_S = 0.2  # With this length and the Kaiser window, 50 Hz lies in the stop band.
_KAISER_BETA = 5.0
_PHASES_PER_S = 50_000  # The time resolution of the polyphase filter.

_MAX_BRIDGED_GAP_S = 0.04  # A longer run of missing samples is flagged.
_FLAT_S = 2.5  # This is long, because a coarse A/D converter can stay at one value for most of a slow beat.
_CLIPPED_S = 0.1
_MIN_CLIPPED_SHARE = 0.4  # A clipped lead stays further from its baseline than this share of its recent peak.
_PEAK_DECAY_PER_S = 0.5
_MAX_VALUE = 1e15  # A larger value counts as missing, because its square must fit in single precision.

# The indices of `Resampler.state`.
_LAST_INPUT = 0  # The last value that was not missing.
_LAST_OUTPUT = 1
_PEAK = 2  # The decaying maximum of the absolute output.
_CONSTANT_COUNT = 3  # The number of consecutive samples with no change.
_MISSING_COUNT = 4  # The number of consecutive missing samples.
_FAULT = 5  # SAMPLE_CLIPPED, SAMPLE_FLAT or 0.


@saved(name="Resampler")
@dataclass
class Resampler:
    """Filters one run of one lead, and resamples it from any rate to the grid with a polyphase filter.

    Unlike `scipy.signal.resample_poly`, it keeps its state from one chunk to the next.
    """

    rate_hz: float
    offset_us: int  # The time from the grid's origin to the run's first sample.
    next_index: int  # The grid index of the next output sample.
    count: int = 0  # The number of input samples so far.
    # The last high-passed samples, which the low-pass filter still needs.
    tail: Float32s = field(default_factory=lambda: np.zeros(0, np.float32))
    tail_flags: Codes = field(default_factory=lambda: np.zeros(0, np.uint8))
    # The state of the high-pass filter and of fault detection.
    state: Floats = field(default_factory=lambda: np.array([0, 0, 0, 0, np.inf, 0]))

    @classmethod
    def for_run(cls, rate_hz: float, offset_us: int) -> "Resampler":
        """Make the resampler for a run that starts `offset_us` after the grid's origin."""
        tail_length = _polyphase_filters(rate_hz).shape[1] + pacing.spike_look_ahead(rate_hz)
        first_index = -(-offset_us // GRID_PERIOD_US)  # Rounded up.
        tail = np.zeros(tail_length, np.float32)
        tail_flags = np.zeros(tail_length, np.uint8)
        return cls(float(rate_hz), offset_us, first_index, 0, tail, tail_flags)

    def push(self, values: Floats) -> EcgBlock:
        """Process the next values of the run, and return the grid samples that they complete."""
        values = np.require(values, np.float64, ["C", "W"])
        signal, flags = _high_pass_and_flag(values, self.rate_hz, self.state, self.tail, self.tail_flags)
        tail_length = len(self.tail)
        look_ahead = pacing.spike_look_ahead(self.rate_hz)
        pacing.suppress_spikes(signal, flags, tail_length - look_ahead, len(signal) - look_ahead, self.rate_hz)
        block = self._to_grid(signal[:-look_ahead], flags, self.count - tail_length)
        self.count += len(values)
        self.tail = signal[-tail_length:].copy()
        self.tail_flags = flags[-tail_length:].copy()
        return block

    def finish(self) -> EcgBlock:
        """Return the grid samples that were waiting for later input, by repeating the last value."""
        padding = (0, _polyphase_filters(self.rate_hz).shape[1] // 2)
        signal = np.pad(self.tail, padding, "edge")
        flags = np.pad(self.tail_flags, padding, "edge")
        return self._to_grid(signal, flags, self.count - len(self.tail))

    def _to_grid(self, signal: Float32s, flags: Codes, first_sample: int) -> EcgBlock:
        elapsed_us = self.next_index * GRID_PERIOD_US - self.offset_us
        filters = _polyphase_filters(self.rate_hz)
        grid_signal, grid_flags = _resample(signal, flags, first_sample, elapsed_us, self.rate_hz, filters)
        block = EcgBlock(self.next_index, grid_signal, grid_flags)
        self.next_index = block.stop
        return block


@functools.lru_cache(maxsize=32)
def _polyphase_filters(rate_hz: float) -> Float32s:
    """Design the low-pass filter: a row of Kaiser-windowed sinc taps for each fractional delay from 0 to 1 sample."""
    half_length = 4 * math.ceil(_FILTER_LENGTH_S * rate_hz / 8)
    delays = np.linspace(0, 1, math.ceil(_PHASES_PER_S / rate_hz) + 1)
    lags_s = (np.arange(1 - half_length, half_length + 1) - delays[:, None]) / rate_hz
    parabola = 1 - (2 * lags_s / _FILTER_LENGTH_S) ** 2
    kaiser = np.i0(_KAISER_BETA * np.sqrt(parabola.clip(0))) - 1
    taps = np.sinc(2 * LOW_PASS_HZ * lags_s) * kaiser
    return np.asarray(taps / taps.sum(axis=1, keepdims=True), np.float32)


@kernel
def _high_pass_and_flag(
    values: Floats, rate_hz: float, state: Floats, tail: Float32s, tail_flags: Codes
) -> tuple[Float32s, Codes]:
    """Return the tail followed by the high-passed values, with flags on missing, flat and clipped samples.

    The first-order filter works on differences, so a gap leaves no step in its output.
    """
    tail_length = len(tail)
    signal = np.empty(tail_length + len(values), np.float32)
    flags = np.empty(tail_length + len(values), np.uint8)
    for i in range(tail_length):
        signal[i] = tail[i]
        flags[i] = tail_flags[i]
    new_signal = signal[tail_length:]
    new_flags = flags[tail_length:]

    pole = math.exp(-2 * math.pi * HIGH_PASS_HZ / rate_hz)
    peak_decay = math.exp(-_PEAK_DECAY_PER_S / rate_hz)
    max_bridged = _MAX_BRIDGED_GAP_S * rate_hz
    clipped_samples = int(_CLIPPED_S * rate_hz)
    flat_samples = int(_FLAT_S * rate_hz)

    last_input = state[_LAST_INPUT]
    output = state[_LAST_OUTPUT]
    peak = state[_PEAK]
    constant_count = int(state[_CONSTANT_COUNT])
    missing_count = state[_MISSING_COUNT]
    fault = int(state[_FAULT])
    for i in range(len(values)):
        difference = 0.0
        if abs(values[i]) < _MAX_VALUE:  # False for NaN too.
            if missing_count <= max_bridged:
                difference = values[i] - last_input
            last_input = values[i]
            missing_count = 0.0
        else:
            missing_count += 1
        output = pole * output + difference
        peak = max(peak_decay * peak, abs(output))
        constant_count = constant_count + 1 if difference == 0 else 0
        if constant_count < clipped_samples:
            fault = 0
        elif constant_count == clipped_samples and abs(output) > _MIN_CLIPPED_SHARE * peak:
            fault = SAMPLE_CLIPPED
        elif constant_count >= flat_samples:
            fault = SAMPLE_FLAT
            output = 0.0
            peak = 0.0
        new_signal[i] = output
        new_flags[i] = SAMPLE_MISSING if missing_count > max_bridged else fault
    state[_LAST_INPUT] = last_input
    state[_LAST_OUTPUT] = output
    state[_PEAK] = peak
    state[_CONSTANT_COUNT] = constant_count
    state[_MISSING_COUNT] = missing_count
    state[_FAULT] = fault
    return signal, flags


@kernel
def _resample(
    signal: Float32s, flags: Codes, first_sample: int, elapsed_us: int, rate_hz: float, filters: Float32s
) -> tuple[Float32s, Codes]:
    """Compute grid samples from `elapsed_us` after the run's start, until the filter reaches the end of `signal`.

    `first_sample` is the index in the run of `signal[0]`.
    """
    phases = len(filters) - 1
    half_length = filters.shape[1] // 2
    samples_per_us = rate_hz / SECOND_US
    capacity = int(len(signal) / (samples_per_us * GRID_PERIOD_US)) + 2
    grid_signal = np.empty(capacity, np.float32)
    grid_flags = np.empty(capacity, np.uint8)
    count = 0
    while True:
        position = (elapsed_us + count * GRID_PERIOD_US) * samples_per_us
        centre = int(position) - first_sample
        if centre + half_length >= len(signal):
            return grid_signal[:count], grid_flags[:count]
        phase = int((position - int(position)) * phases + 0.5)
        grid_signal[count] = _apply_filter(signal, centre - half_length + 1, filters, phase)
        grid_flags[count] = flags[centre]
        count += 1


@inner_simd
def _apply_filter(signal: Float32s, first: int, filters: Float32s, phase: int) -> np.float32:
    total = np.float32(0)
    for tap in range(filters.shape[1]):
        # An unsigned index saves numba's check for a negative one.
        total += signal[np.uint64(first + tap)] * filters[phase, tap]
    return total
