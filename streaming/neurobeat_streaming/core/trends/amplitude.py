"""AMP: the amplitude of the fundamental frequency of the ICP pulse, from an FFT of the last 10.24 s."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.channels import MIN_WAVEFORM_HZ
from neurobeat_streaming.core.chunks import Floats, RunPiece
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.trends.bins import sample_index
from neurobeat_streaming.core.trends.grid import DECIMALS, EPOCH_S, EPOCH_US

_FRAME_S = 10.24
_MIN_HEART_RATE_HZ = 40 / 60
_MAX_HEART_RATE_HZ = 150 / 60
# A gap makes slow waves leak into the cardiac band, so AMP needs more of its samples than a mean does.
_MIN_PRESENT_SHARE = 0.75
_MAX_RATE_HZ = 256.0  # A faster signal is downsampled, which limits the size of the checkpoint.
# No pressure is this large. It excludes the value that stands for missing, and all that single precision cannot hold.
_MAX_MMHG = 1e4


@saved(name="Amplitude")
@dataclass
class PulseAmplitude:
    """Computes AMP for each epoch, and keeps the ICP samples that the open epoch needs."""

    origin_us: int = 0  # The start of the current run.
    rate_hz: float = 0.0  # The rate after downsampling.
    first: int = 0  # The index of `samples[0]` in the downsampled run.
    samples: NDArray[np.float32] = field(default_factory=lambda: np.empty(0, np.float32))

    def push(self, piece: RunPiece) -> None:
        """Add the next samples of ICP. A numeric has no pulse, so its samples are not kept."""
        stride = math.ceil(piece.rate_hz / _MAX_RATE_HZ)
        if not piece.first:
            self.origin_us = piece.origin_us
            self.rate_hz = piece.rate_hz / stride
            self.first = 0
            self.samples = self.samples[:0]
        if self.rate_hz >= MIN_WAVEFORM_HZ:
            values = piece.values[-piece.first % stride :: stride]
            values = np.where(np.abs(values) < _MAX_MMHG, values, np.nan)
            self.samples = np.concatenate([self.samples, values], dtype=np.float32)

    def compute(self, masked_seconds: Mapping[int, Iterable[int]], until_us: int) -> dict[int, float]:
        """Return AMP by the epoch's end, and drop the samples that no epoch after `until_us` needs.

        `masked_seconds` has the end of each wanted epoch, with the seconds in it that are artefacts.
        """
        if self.rate_hz < MIN_WAVEFORM_HZ:
            return {}
        length = round(_FRAME_S * self.rate_hz)
        amplitudes = []
        if masked_seconds:
            amplitudes = _cardiac_peaks(self._frames(masked_seconds, length), self.rate_hz).tolist()
        unneeded = min(max(self._index_at(until_us + EPOCH_US) - length, 0), len(self.samples))
        self.first += unneeded
        self.samples = self.samples[unneeded:].copy()
        return {end_us: amp for end_us, amp in zip(masked_seconds, amplitudes, strict=True) if not math.isnan(amp)}

    def _index_at(self, time_us: int) -> int:
        return sample_index(time_us - self.origin_us, self.rate_hz) - self.first

    def _frames(self, masked_seconds: Mapping[int, Iterable[int]], length: int) -> Floats:
        """Return a row of the last `length` samples for each epoch, with NaN where they are missing or masked."""
        frames = np.full((len(masked_seconds), length), np.nan)
        for frame, (end_us, seconds) in zip(frames, masked_seconds.items(), strict=True):
            start = self._index_at(end_us) - length
            available = self.samples[max(start, 0) : max(start + length, 0)]
            offset = max(-start, 0)
            frame[offset : offset + len(available)] = available
            for second in seconds:
                second_start = length - round((EPOCH_S - second) * self.rate_hz)
                frame[second_start : second_start + round(self.rate_hz)] = np.nan
        return frames


def _cardiac_peaks(frames: Floats, rate_hz: float) -> Floats:
    """Return each row's largest amplitude in the cardiac band, or NaN if too much is missing. Changes its input."""
    length = frames.shape[1]
    is_missing = np.isnan(frames)
    counts = length - np.count_nonzero(is_missing, axis=1)
    frames[is_missing] = 0.0
    means = frames.sum(axis=1) / np.maximum(counts, 1)
    frames -= means[:, None]
    frames[is_missing] = 0.0
    first = math.ceil(_MIN_HEART_RATE_HZ * length / rate_hz)
    stop = math.floor(_MAX_HEART_RATE_HZ * length / rate_hz) + 1
    peaks = 2 * np.abs(np.fft.rfft(frames)[:, first:stop]).max(axis=1) / np.maximum(counts, 1)
    return np.where(counts >= _MIN_PRESENT_SHARE * length, peaks.round(DECIMALS), np.nan)
