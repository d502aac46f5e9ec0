"""The simulator, which produces the ECG, ICP and arterial pressure of one bed, chunk by chunk and without end."""

import math
from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from neurobeat_streaming.core.channels import check_rate
from neurobeat_streaming.core.chunks import MINUTE_US, SECOND_US, Floats, Samples
from neurobeat_streaming.simulation.rhythm import generate_beat_times
from neurobeat_streaming.simulation.scenarios import Scenario, ScenarioTimeline
from neurobeat_streaming.simulation.signals import EcgGenerator, PressureGenerator

# The signals are always generated in the same blocks, so they do not depend on the chunk sizes that the caller chooses.
_BLOCK_US = MINUTE_US
# The beats that lie this far outside a block are still used to generate it.
_BEAT_MARGIN_S = 4.0
# Each part of the simulation has its own stream of random numbers.
_RHYTHM_STREAM, _ECG_STREAM, _PRESSURE_STREAM = range(3)


class Simulator:
    """Simulates one bed: ECG in mV, and ICP and arterial pressure in mmHg.

    The scenario is spread over `span_s`, and continues after it.
    """

    def __init__(
        self,
        scenario: Scenario,
        *,
        seed: int = 0,
        start_us: int = 0,
        span_s: float = 3 * 3600,
        ecg_rate_hz: float = 250.0,
        pressure_rate_hz: float = 100.0,
    ) -> None:
        check_rate("ecg", ecg_rate_hz)
        check_rate("icp", pressure_rate_hz)
        if not 0 < span_s < math.inf:
            raise ValueError(f"The span cannot be {span_s:g} s. Use a length over 0.")
        if seed < 0:
            raise ValueError(f"The seed cannot be {seed}. Use 0 or more.")
        self.scenario = scenario
        self.rates_hz = {"ecg": ecg_rate_hz, "icp": pressure_rate_hz, "abp": pressure_rate_hz}
        self._seed = seed
        self._start_us = start_us
        self._timeline = ScenarioTimeline(scenario, span_s)
        self._elapsed_us = 0  # The length of the signal that `advance` has returned.
        self._generated_us = 0  # The length of the signal that has been generated.
        self._beat_blocks = self._generate_beats()
        self._beats_s = next(self._beat_blocks)
        self._ecg = EcgGenerator(self._timeline, ecg_rate_hz, self._make_rng(_ECG_STREAM))
        self._pressures = PressureGenerator(self._timeline, pressure_rate_hz, self._make_rng(_PRESSURE_STREAM))
        # For each channel, the samples that have been generated but not yet returned.
        self._buffers = {channel: [np.empty(0)] for channel in self.rates_hz}

    @property
    def time_us(self) -> int:
        """The time at which the next chunk starts."""
        return self._start_us + self._elapsed_us

    def advance(self, seconds: float) -> list[Samples]:
        """Return the next chunks of `ecg`, `icp` and `abp`. A channel that has no sample in this time is left out."""
        if not 0 <= seconds < math.inf:
            raise ValueError(f"The simulator cannot advance by {seconds:g} s. Use 0 or more.")
        from_us = self._elapsed_us
        self._elapsed_us += round(seconds * SECOND_US)
        while self._generated_us < self._elapsed_us:
            self._generate_block()
        chunks = [self._pop_chunk(channel, from_us) for channel in self.rates_hz]
        return [chunk for chunk in chunks if len(chunk)]

    def beat_times_s(self, until_s: float) -> Floats:
        """Return the true time of every R wave before `until_s`, in seconds since the start.

        The result does not depend on how far the simulator has advanced.
        """
        blocks = takewhile(lambda block: block[0] < until_s, self._generate_beats())
        times_s = np.concatenate([np.empty(0), *blocks])
        return times_s[(times_s >= 0) & (times_s < until_s)]

    def _make_rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, stream])

    def _generate_beats(self) -> Iterator[Floats]:
        """Return a new iterator over the blocks of beat times. Every such iterator gives the same beats."""
        return generate_beat_times(self._timeline.for_rhythm(), self._make_rng(_RHYTHM_STREAM))

    def _generate_block(self) -> None:
        """Append the next block of each channel to its buffer."""
        from_us = self._generated_us
        self._generated_us += _BLOCK_US
        beats_s = self._beats_around(from_us / SECOND_US, self._generated_us / SECOND_US)
        self._buffers["ecg"].append(self._ecg.generate(self._block_times_s("ecg", from_us), beats_s))
        pressure_times_s = self._block_times_s("icp", from_us)
        if len(pressure_times_s):
            icp, abp = self._pressures.generate(pressure_times_s, beats_s)
            self._buffers["icp"].append(icp)
            self._buffers["abp"].append(abp)

    def _block_times_s(self, channel: str, from_us: int) -> Floats:
        """Return the channel's sample times in the block that starts at `from_us`."""
        first = self._samples_before(channel, from_us)
        stop = self._samples_before(channel, from_us + _BLOCK_US)
        return np.arange(first, stop) / self.rates_hz[channel]

    def _beats_around(self, from_s: float, to_s: float) -> Floats:
        """Return the beats of a block and its margins, with one more beat at each end. Discard earlier beats."""
        while self._beats_s[-1] < to_s + _BEAT_MARGIN_S:
            self._beats_s = np.append(self._beats_s, next(self._beat_blocks))
        first = max(int(np.searchsorted(self._beats_s, from_s - _BEAT_MARGIN_S)) - 1, 0)
        self._beats_s = self._beats_s[first:]
        stop = np.searchsorted(self._beats_s, to_s + _BEAT_MARGIN_S) + 1
        return self._beats_s[:stop]

    def _pop_chunk(self, channel: str, from_us: int) -> Samples:
        """Remove the samples from `from_us` to the elapsed time from the channel's buffer, and return them."""
        rate_hz = self.rates_hz[channel]
        first = self._samples_before(channel, from_us)
        count = self._samples_before(channel, self._elapsed_us) - first
        buffer = self._buffers[channel]
        values = buffer[0] if len(buffer) == 1 else np.concatenate(buffer)
        self._buffers[channel] = [values[count:].copy()]
        start_us = self._start_us + round(first * SECOND_US / rate_hz)
        return Samples(channel, start_us, rate_hz, values[:count].copy())

    def _samples_before(self, channel: str, elapsed_us: int) -> int:
        """Count the channel's samples before this time. Rounding first keeps a float error from adding a sample."""
        return math.ceil(round(elapsed_us * self.rates_hz[channel] / SECOND_US, 6))
