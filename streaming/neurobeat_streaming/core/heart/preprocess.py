"""Finds pacing spikes at a lead's own rate, before filtering spreads them into something like a QRS complex.

Brings one run of one lead to the grid, without its baseline or mains hum, and flags the samples that are faulty.

Lines up the leads of a bed, which may arrive apart, start late or stop.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats, Samples, Timeline
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.kernels import inner, inner_simd, kernel
from neurobeat_streaming.core.heart.types import (
    ABSENT,
    GRID_HZ,
    MAX_LEAD_SKEW_US,
    RAILED,
    SPIKE,
    STEP_US,
    STILL,
    Codes,
    EcgBlock,
    Singles,
    blank,
)

LOWEST_RATE_HZ = 200  # Below this a QRS complex can be as narrow as a spike.
WIDEST_S = 0.006
QUIET_S = 0.04
STANDS_OUT = 12.0
KEPT_SHARE = 0.08  # Not 0: in some leads the spike is all there is of a beat.


def look_ahead(rate_hz: float) -> int:
    return math.ceil(WIDEST_S * rate_hz) + math.ceil(rate_hz / GRID_HZ) + 2


@kernel
def shrink_spikes(signal: Singles, flags: Codes, first: int, stop: int, rate_hz: float) -> None:
    """A spike leaves a quiet line within one sample, and is back on it within a few ms."""
    if rate_hz < LOWEST_RATE_HZ:
        return
    x, sudden = signal[first - 6 :], np.empty(stop - first, np.bool_)
    for i in range(len(sudden)):  # A first sieve, in a loop plain enough for SIMD.
        unrest = np.float32(0)
        for j in range(5):
            unrest += abs(x[i + j + 1] - x[i + j])
        sudden[i] = abs(x[i + 6] - x[i + 5]) > unrest + unrest
    for i in range(len(sudden)):
        if sudden[i]:
            _shrink_if_spike(signal, flags, first + i, rate_hz)


@inner
def _shrink_if_spike(x: Singles, flags: Codes, start: int, rate_hz: float) -> None:
    quiet, unrest, height = int(QUIET_S * rate_hz), 0.0, 0.0
    for i in range(start - quiet, start):
        unrest += abs(x[i] - x[i - 1]) / quiet
    line = x[start - 1]
    for end in range(start + 1, start + math.ceil(WIDEST_S * rate_hz) + 1):
        height = max(height, abs(x[end - 1] - line))
        if height > STANDS_OUT * unrest and abs(x[end] - line) + abs(x[end + 1] - x[end]) < 0.25 * height:
            for i in range(start, end):
                x[i] = line + KEPT_SHARE * (x[i] - line)
            for i in range(start, start + int(rate_hz / GRID_HZ) + 1):
                flags[i] |= SPIKE
            return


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

    def push(self, values: Floats) -> EcgBlock:
        values = np.require(values, np.float64, ["C", "W"])
        signal, flags = _condition(values, self.rate_hz, self.state, self.tail, self.tail_flags)
        kept = len(self.tail)
        unsettled = look_ahead(self.rate_hz)
        shrink_spikes(signal, flags, kept - unsettled, len(signal) - unsettled, self.rate_hz)
        stretch = self._filtered(signal[:-unsettled], flags, self.count - kept)
        self.count += len(values)
        self.tail, self.tail_flags = signal[-kept:].copy(), flags[-kept:].copy()
        return stretch

    def finish(self) -> EcgBlock:
        """The samples that were waiting for the filter's later half."""
        padding = (0, _filters(self.rate_hz).shape[1] // 2)
        signal, flags = np.pad(self.tail, padding, "edge"), np.pad(self.tail_flags, padding, "edge")
        return self._filtered(signal, flags, self.count - len(self.tail))

    def _filtered(self, signal: Singles, flags: Codes, first_sample: int) -> EcgBlock:
        elapsed_us = self.next_index * STEP_US - self.offset_us
        filtered = _resample(signal, flags, first_sample, elapsed_us, self.rate_hz, _filters(self.rate_hz))
        stretch = EcgBlock(self.next_index, *filtered)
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


MOST_LEADS = 16
LONGEST_HELD = 60 * GRID_HZ
BLOCK = 2**15  # Keeps the detector's arrays in the cache.


@saved(name="Lead")
@dataclass
class Lead:
    timeline: Timeline = field(default_factory=Timeline)
    unplaced: list[Samples] = field(default_factory=list)  # runs that came before the grid had an origin
    resampler: Resampler | None = None
    waiting: list[EcgBlock] = field(default_factory=list)

    @property
    def stop(self) -> int:
        return self.resampler.next_index if self.resampler else 0

    def push(self, chunk: Samples, origin_us: int | None) -> None:
        piece = self.timeline.place(chunk)
        if piece is None:
            return
        if origin_us is None:
            earlier = self.unplaced.pop().values if piece.first else np.zeros(0)
            self.unplaced.append(
                Samples(chunk.channel, piece.origin_us, piece.rate_hz, np.append(earlier, piece.values))
            )
            return
        if piece.first == 0 or self.resampler is None:
            self.resampler = Resampler.starting(piece.rate_hz, piece.origin_us - origin_us)
        self._keep(self.resampler.push(piece.values))

    def open(self, origin_us: int) -> None:
        for run in self.unplaced:
            self.resampler = Resampler.starting(run.rate_hz, run.start_us - origin_us)
            self._keep(self.resampler.push(run.values))
        self.unplaced = []

    def finish(self) -> None:
        if self.resampler:
            self._keep(self.resampler.finish())

    def move_into(self, block: EcgBlock, row: int) -> None:
        while self.waiting and self.waiting[0].first < block.stop:
            stretch = self.waiting.pop(0)
            first, stop = max(stretch.first, block.first), min(stretch.stop, block.stop)
            if first < stop:
                source = slice(first - stretch.first, stop - stretch.first)
                target = row, slice(first - block.first, stop - block.first)
                block.signal[target], block.flags[target] = stretch.signal[source], stretch.flags[source]
            if stretch.stop > block.stop:
                self.waiting.insert(0, stretch.since(block.stop))

    def _keep(self, stretch: EcgBlock) -> None:
        if stretch.stop > stretch.first:
            self.waiting.append(stretch)


@saved(name="Leads")
@dataclass
class Leads:
    """Gives blocks with a row for each lead, in the order of `names`. The grid starts at the earliest sample."""

    leads: dict[str, Lead] = field(default_factory=dict)
    origin_us: int | None = None
    is_open: bool = False
    newest_start_us: int = 0
    taken: int = 0

    @property
    def names(self) -> list[str]:
        return sorted(self.leads)

    def push(self, chunks: Sequence[Samples]) -> Iterator[EcgBlock]:
        if chunks and not self.is_open:
            self._wait_for_others(chunks)
        for chunk in chunks:
            if chunk.channel not in self.leads and len(self.leads) < MOST_LEADS:
                self.leads[chunk.channel] = Lead()
            if lead := self.leads.get(chunk.channel):
                lead.push(chunk, self.origin_us if self.is_open else None)
                self.newest_start_us = max(self.newest_start_us, chunk.start_us)
        return self._blocks(self._ready())

    def finish(self) -> Iterator[EcgBlock]:
        self._open()
        newest = self._newest()
        for lead in self.leads.values():
            if lead.stop > newest - GRID_HZ:
                lead.finish()
        return self._blocks(self._newest())

    def _wait_for_others(self, chunks: Sequence[Samples]) -> None:
        """Nobody says which leads there will be, so the first one waits for any others."""
        start_us = min(chunk.start_us for chunk in chunks)
        if self.origin_us is None or start_us < self.origin_us:
            self.origin_us = self.newest_start_us = start_us
        if max(chunk.end_us for chunk in chunks) - self.origin_us > MAX_LEAD_SKEW_US:
            self._open()

    def _open(self) -> None:
        if self.origin_us is not None:
            self.is_open = True
            for lead in self.leads.values():
                lead.open(self.origin_us)

    def _newest(self) -> int:
        return max([lead.stop for lead in self.leads.values()], default=0)

    def _ready(self) -> int:
        """Patience counts from the start of the newest chunk, so that leads can take turns with long chunks too."""
        if self.origin_us is None:
            return 0
        newest = self._newest()
        given_up = (self.newest_start_us - MAX_LEAD_SKEW_US - self.origin_us) // STEP_US - GRID_HZ // 4
        slowest = min([lead.stop for lead in self.leads.values() if lead.stop >= given_up], default=newest)
        return max(slowest, newest - LONGEST_HELD)

    def _blocks(self, stop: int) -> Iterator[EcgBlock]:
        while self.taken < stop:
            block = blank(self.taken, len(self.leads), min(stop - self.taken, BLOCK))
            resumes = min([lead.waiting[0].first for lead in self.leads.values() if lead.waiting], default=stop)
            for row, name in enumerate(self.names):
                self.leads[name].move_into(block, row)
            # After one whole block of nothing, more of it would change nothing.
            self.taken = max(block.stop, min(resumes, stop) - BLOCK)
            yield block
