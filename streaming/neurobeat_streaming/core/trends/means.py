"""The 10 s means of one measured channel, which is a waveform or a numeric, after artefact rejection."""

from dataclasses import dataclass, field

from neurobeat_streaming.core.chunks import Samples, Timeline
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.trends.amplitude import PulseAmplitude
from neurobeat_streaming.core.trends.artefacts import NO_ARTEFACTS, PRESSURE_LIMITS, ArtefactDetector, EpochArtefacts
from neurobeat_streaming.core.trends.bins import Bins, Epochs, has_enough_coverage
from neurobeat_streaming.core.trends.grid import DECIMALS, EPOCH_S, EpochMeans

# Below this rate, samples are sparse. A rate inferred from rounded timestamps can be just under one sample an epoch.
_MIN_DENSE_RATE_HZ = 0.95 / EPOCH_S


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
