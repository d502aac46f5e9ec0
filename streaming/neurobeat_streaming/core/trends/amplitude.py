"""AMP: the amplitude of the ICP pulse's fundamental."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.timeline import Piece
from neurobeat_streaming.core.trends.grid import DECIMALS, STEP_S, STEP_US
from neurobeat_streaming.core.trends.sampling import SLOWEST_WAVEFORM_HZ, index_at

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

    def add(self, piece: Piece) -> None:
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
        spent = min(max(self._index(until_us + STEP_US) - length, 0), len(self.samples))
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
                window[length - round((STEP_S - second) * self.rate_hz) :][: round(self.rate_hz)] = np.nan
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
