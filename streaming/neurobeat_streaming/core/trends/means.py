"""AMP: the amplitude of the ICP pulse's fundamental.

Ten-second means of one channel, be it a waveform or a slow numeric, after cleaning.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import Floats, RunPiece, Samples, Timeline
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.trends.artefacts import INTACT, LIMITS, Cleaner, Verdict
from neurobeat_streaming.core.trends.bins import SLOWEST_WAVEFORM_HZ, Steps, Ticks, index_at, is_enough
from neurobeat_streaming.core.trends.grid import DECIMALS, EPOCH_S, EPOCH_US, Closed

_WINDOW_S = 10.24
_HEART_HZ = (40 / 60, 150 / 60)
# A hole spreads slow waves into the heart's band, so less may be missing than from a mean.
_LEAST_PRESENT = 0.75
# A faster signal is thinned to this, which bounds the state.
_FASTEST_HZ = 256.0
# Beyond any pressure: the missing-value token, and all that single precision cannot hold.
_LARGEST_MMHG = 1e4


@saved(name="Amplitude")
@dataclass
class Amplitude:
    """Keeps the samples that the open step's window needs. `first` counts the thinned samples before them."""

    origin_us: int = 0
    rate_hz: float = 0.0
    first: int = 0
    samples: NDArray[np.float32] = field(default_factory=lambda: np.empty(0, np.float32))

    def add(self, piece: RunPiece) -> None:
        stride = math.ceil(piece.rate_hz / _FASTEST_HZ)
        if not piece.first:
            self.origin_us, self.rate_hz, self.first = piece.origin_us, piece.rate_hz / stride, 0
            self.samples = self.samples[:0]
        if self.rate_hz >= SLOWEST_WAVEFORM_HZ:
            values = piece.values[-piece.first % stride :: stride]
            values = np.where(np.abs(values) < _LARGEST_MMHG, values, np.nan)
            self.samples = np.concatenate([self.samples, values], dtype=np.float32)

    def take(self, holes: Mapping[int, Iterable[int]], until_us: int) -> dict[int, float]:
        """AMP at these steps' ends, each less some seconds. Forgets what no step after `until_us` needs."""
        if self.rate_hz < SLOWEST_WAVEFORM_HZ:
            return {}
        length = round(_WINDOW_S * self.rate_hz)
        amplitudes = _largest_in_band(self._windows(holes, length), self.rate_hz).tolist() if holes else []
        spent = min(max(self._index(until_us + EPOCH_US) - length, 0), len(self.samples))
        self.first, self.samples = self.first + spent, self.samples[spent:].copy()
        return {end_us: value for end_us, value in zip(holes, amplitudes, strict=True) if not math.isnan(value)}

    def _index(self, time_us: int) -> int:
        return index_at(time_us - self.origin_us, self.rate_hz) - self.first

    def _windows(self, holes: Mapping[int, Iterable[int]], length: int) -> Floats:
        windows = np.full((len(holes), length), np.nan)
        for window, (end_us, seconds) in zip(windows, holes.items(), strict=True):
            start = self._index(end_us) - length
            known = self.samples[max(start, 0) : max(start + length, 0)]
            window[max(-start, 0) :][: len(known)] = known
            for second in seconds:
                window[length - round((EPOCH_S - second) * self.rate_hz) :][: round(self.rate_hz)] = np.nan
        return windows


def _largest_in_band(windows: Floats, rate_hz: float) -> Floats:
    length, missing = windows.shape[1], np.isnan(windows)
    counts = length - np.count_nonzero(missing, axis=1)
    windows[missing] = 0.0
    windows -= (windows.sum(axis=1) / np.maximum(counts, 1))[:, None]
    windows[missing] = 0.0
    band = slice(math.ceil(_HEART_HZ[0] * length / rate_hz), math.floor(_HEART_HZ[1] * length / rate_hz) + 1)
    largest = 2 * np.abs(np.fft.rfft(windows)[:, band]).max(axis=1) / np.maximum(counts, 1)
    return np.where(counts >= _LEAST_PRESENT * length, largest.round(DECIMALS), np.nan)


# A rate that was inferred from rounded stamps may fall a little short of one value a step.
_SPARSE_UNDER_HZ = 0.95 / EPOCH_S


@dataclass
class Measured(Closed):
    """`faulty` and `disturbed` have the seconds that cleaning took from a step, `damped` the means it held back."""

    emptied_us: list[int] = field(default_factory=list)
    faulty: dict[int, frozenset[int]] = field(default_factory=dict)
    disturbed: dict[int, frozenset[int]] = field(default_factory=dict)
    damped: dict[int, float] = field(default_factory=dict)
    amplitudes: dict[int, float] = field(default_factory=dict)


@saved(name="ChannelMeans")
@dataclass
class ChannelMeans:
    channel: str
    timeline: Timeline = field(default_factory=Timeline)
    ticks: Ticks = field(default_factory=Ticks)
    cleaner: Cleaner | None = None
    amplitude: Amplitude | None = None

    @classmethod
    def of(cls, channel: str) -> "ChannelMeans":
        cleaner = Cleaner(channel) if channel in LIMITS else None
        return cls(channel, cleaner=cleaner, amplitude=Amplitude() if channel == "icp" else None)

    def push(self, chunk: Samples, measured: dict[str, Measured]) -> None:
        """Enter the channel in `measured` if it has moved on to another step."""
        if not (piece := self.timeline.place(chunk)):
            return
        if self.amplitude:
            self.amplitude.add(piece)
        before_us = self.ticks.until_us
        closed = self.ticks.push(piece)
        if self.ticks.until_us != before_us:
            self._enter(closed, measured.setdefault(self.channel, Measured()))

    def finish(self) -> Measured:
        measured = Measured()
        self._enter(self.ticks.finish(), measured)
        return measured

    def _enter(self, closed: list[Steps], measured: Measured) -> None:
        measured.until_us = self.ticks.until_us
        for steps in closed:
            self._enter_means(steps, measured)
        if self.amplitude and measured.until_us is not None:
            ends_us = [end_us for steps in closed for end_us in steps.ends_us if end_us in measured.values]
            holes = {end_us: measured.disturbed.get(end_us, ()) for end_us in ends_us if end_us not in measured.faulty}
            measured.amplitudes |= self.amplitude.take(holes, measured.until_us)

    def _enter_means(self, steps: Steps, measured: Measured) -> None:
        areas, covered_s = steps.areas.sum(axis=2).tolist(), steps.covered_s.sum(axis=2).tolist()
        verdicts = self.cleaner.judge(steps) if self.cleaner else [INTACT] * len(areas)
        for step, end_us in enumerate(steps.ends_us):
            self._enter_mean(measured, end_us, areas[step], covered_s[step], verdicts[step])
            if steps.rates_hz[step] < _SPARSE_UNDER_HZ:
                measured.sparse_us.add(end_us)

    def _enter_mean(
        self, measured: Measured, end_us: int, areas: list[float], covered_s: list[float], verdict: Verdict
    ) -> None:
        if not is_enough(sum(covered_s)):
            return
        mean = _mean(areas, covered_s, verdict.faulty)
        if verdict.faulty:
            measured.faulty[end_us] = verdict.faulty
        if verdict.disturbed and (calm := _mean(areas, covered_s, verdict.disturbed)) is not None:
            mean, measured.disturbed[end_us] = calm, verdict.disturbed
        if mean is None or not self._is_in_range(mean):
            measured.faulty[end_us] = frozenset(range(EPOCH_S))
            measured.emptied_us.append(end_us)
        elif verdict.damped:
            measured.damped[end_us] = mean
            measured.emptied_us.append(end_us)
        else:
            measured.values[end_us] = mean

    def _is_in_range(self, mean: float) -> bool:
        return (limits := LIMITS.get(self.channel)) is None or limits.lowest <= mean <= limits.highest


def _mean(areas: list[float], covered_s: list[float], removed: frozenset[int]) -> float | None:
    if removed:
        kept = [second for second in range(EPOCH_S) if second not in removed]
        areas, covered_s = [areas[second] for second in kept], [covered_s[second] for second in kept]
    return round(sum(areas) / total_s, DECIMALS) if is_enough(total_s := sum(covered_s)) else None
