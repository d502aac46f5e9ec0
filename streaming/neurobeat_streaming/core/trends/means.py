"""The 10 s means of one measured channel after artefact rejection, and the pulse amplitude of ICP (AMP).

AMP is the amplitude of the fundamental frequency of the ICP pulse, from an FFT of the last 10.24 s.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.channels import MIN_WAVEFORM_HZ
from neurobeat_streaming.core.chunks import Floats, RunPiece, Samples, Timeline
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.trends.artefacts import NO_ARTEFACTS, PRESSURE_LIMITS, ArtefactDetector, EpochArtefacts
from neurobeat_streaming.core.trends.bins import Bins, Epochs, has_enough_coverage, sample_index
from neurobeat_streaming.core.trends.grid import DECIMALS, EPOCH_S, EPOCH_US, EpochMeans

_FRAME_S = 10.24
_MIN_HEART_RATE_HZ = 40 / 60
_MAX_HEART_RATE_HZ = 150 / 60
# A gap makes slow waves leak into the cardiac band, so AMP needs more of its samples than a mean does.
_MIN_PRESENT_SHARE = 0.75
_MAX_RATE_HZ = 256.0  # A faster signal is downsampled, which limits the size of the checkpoint.
# No pressure is this large. It excludes the value that stands for missing, and all that single precision cannot hold.
_MAX_MMHG = 1e4

# Below this rate, samples are sparse. A rate inferred from rounded timestamps can be just under one sample an epoch.
_MIN_DENSE_RATE_HZ = 0.95 / EPOCH_S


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


@dataclass
class CleanedMeans(EpochMeans):
    """The means of a measured channel, with what artefact rejection removed. Each dict is by the epoch's end."""

    emptied_us: list[int] = field(default_factory=list)  # The epochs that lost their mean.
    fault_seconds: dict[int, frozenset[int]] = field(default_factory=dict)
    movement_seconds: dict[int, frozenset[int]] = field(default_factory=dict)
    damped: dict[int, float] = field(default_factory=dict)  # The means of a damped line, which are not in `values`.
    amplitudes: dict[int, float] = field(default_factory=dict)  # AMP, if the channel is ICP.


@saved(name="ChannelMeans")
@dataclass
class ChannelMeans:
    """Turns the samples of one channel into a mean for each epoch."""

    channel: str
    timeline: Timeline = field(default_factory=Timeline)
    ticks: Bins = field(default_factory=Bins)
    cleaner: ArtefactDetector | None = None  # Only for ICP and ABP.
    amplitude: PulseAmplitude | None = None  # Only for ICP.

    @classmethod
    def for_channel(cls, channel: str) -> "ChannelMeans":
        """Make the state of a new channel, with artefact rejection and AMP where they apply."""
        detector = ArtefactDetector(channel) if channel in PRESSURE_LIMITS else None
        amplitude = PulseAmplitude() if channel == "icp" else None
        return cls(channel, cleaner=detector, amplitude=amplitude)

    def push(self, chunk: Samples, results: dict[str, CleanedMeans]) -> None:
        """Add a chunk. If the channel reaches another epoch, add what it has closed to its entry in `results`."""
        piece = self.timeline.place(chunk)
        if piece is None:
            return
        if self.amplitude:
            self.amplitude.push(piece)
        previous_until_us = self.ticks.until_us
        closed = self.ticks.push(piece)
        if self.ticks.until_us != previous_until_us:
            self._add_closed(closed, results.setdefault(self.channel, CleanedMeans()))

    def finish(self) -> CleanedMeans:
        """Close the open epoch if it has enough samples, and return its mean."""
        result = CleanedMeans()
        self._add_closed(self.ticks.finish(), result)
        return result

    def _add_closed(self, closed: list[Epochs], result: CleanedMeans) -> None:
        result.until_us = self.ticks.until_us
        for epochs in closed:
            self._add_means(epochs, result)
        if self.amplitude and result.until_us is not None:
            masked_seconds = {
                end_us: result.movement_seconds.get(end_us, ())
                for epochs in closed
                for end_us in epochs.ends_us
                if end_us in result.values and end_us not in result.fault_seconds
            }
            result.amplitudes |= self.amplitude.compute(masked_seconds, result.until_us)

    def _add_means(self, epochs: Epochs, result: CleanedMeans) -> None:
        areas = epochs.areas.sum(axis=2).tolist()
        covered_s = epochs.covered_s.sum(axis=2).tolist()
        artefacts = self.cleaner.detect(epochs) if self.cleaner else [NO_ARTEFACTS] * len(areas)
        for index, end_us in enumerate(epochs.ends_us):
            self._add_mean(end_us, areas[index], covered_s[index], artefacts[index], result)
            if epochs.rates_hz[index] < _MIN_DENSE_RATE_HZ:
                result.sparse_us.add(end_us)

    def _add_mean(
        self, end_us: int, areas: list[float], covered_s: list[float], artefacts: EpochArtefacts, result: CleanedMeans
    ) -> None:
        """Add one epoch to `result`, given the area and the coverage of each of its seconds."""
        if not has_enough_coverage(sum(covered_s)):
            return
        mean = _mean_without(areas, covered_s, artefacts.fault_seconds)
        if artefacts.fault_seconds:
            result.fault_seconds[end_us] = artefacts.fault_seconds
        if artefacts.movement_seconds:
            # Movement is removed only if enough of the epoch remains.
            mean_without_movement = _mean_without(areas, covered_s, artefacts.movement_seconds)
            if mean_without_movement is not None:
                mean = mean_without_movement
                result.movement_seconds[end_us] = artefacts.movement_seconds
        if mean is None or not self._is_in_range(mean):
            result.fault_seconds[end_us] = frozenset(range(EPOCH_S))
            result.emptied_us.append(end_us)
        elif artefacts.is_damped:
            result.damped[end_us] = mean
            result.emptied_us.append(end_us)
        else:
            result.values[end_us] = mean

    def _is_in_range(self, mean: float) -> bool:
        limits = PRESSURE_LIMITS.get(self.channel)
        return limits is None or limits.min_mmhg <= mean <= limits.max_mmhg


def _mean_without(areas: list[float], covered_s: list[float], removed_seconds: frozenset[int]) -> float | None:
    """Return the mean of an epoch without some of its seconds, or None if too little remains."""
    if removed_seconds:
        kept = [second for second in range(EPOCH_S) if second not in removed_seconds]
        areas = [areas[second] for second in kept]
        covered_s = [covered_s[second] for second in kept]
    total_s = sum(covered_s)
    return round(sum(areas) / total_s, DECIMALS) if has_enough_coverage(total_s) else None
