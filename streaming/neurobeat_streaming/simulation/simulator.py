"""An endless simulated feed from one bed."""

import math
from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from neurobeat_streaming.core.channels import check_rate
from neurobeat_streaming.core.chunks import SECOND_US, Floats, Samples
from neurobeat_streaming.simulation.scenarios import Scenario, Story
from neurobeat_streaming.simulation.signals import Ecg, Pressures, beat_times

# Signals are always drawn in the same blocks, which is why the cut into stretches changes nothing.
_BLOCK_US = 60 * SECOND_US
_MARGIN_S = 4.0
_RHYTHM, _ECG, _PRESSURES = range(3)


class Simulator:
    """ECG in mV, and ICP and arterial pressure in mmHg. The story fills `span_s` and goes on after it."""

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
        self._seed, self._start_us, self._story = seed, start_us, Story(scenario, span_s)
        self._elapsed_us = self._drawn_us = 0
        self._rhythm = self._new_rhythm()
        self._beats_s = next(self._rhythm)
        self._ecg = Ecg(self._story, ecg_rate_hz, self._random(_ECG))
        self._pressures = Pressures(self._story, pressure_rate_hz, self._random(_PRESSURES))
        self._waiting = {channel: [np.empty(0)] for channel in self.rates_hz}

    @property
    def time_us(self) -> int:
        """Where the next stretch starts."""
        return self._start_us + self._elapsed_us

    def advance(self, seconds: float) -> list[Samples]:
        """The next stretch of `ecg`, `icp` and `abp`, less any channel that has no sample in it."""
        if not 0 <= seconds < math.inf:
            raise ValueError(f"The simulator cannot advance by {seconds:g} s. Use 0 or more.")
        from_us, self._elapsed_us = self._elapsed_us, self._elapsed_us + round(seconds * SECOND_US)
        while self._drawn_us < self._elapsed_us:
            self._draw_block()
        stretch = [self._take(channel, from_us) for channel in self.rates_hz]
        return [samples for samples in stretch if len(samples)]

    def beat_times_s(self, until_s: float) -> Floats:
        """The true time of every R wave from the start, in s since then, however far the simulator has advanced."""
        steps = takewhile(lambda step: step[0] < until_s, self._new_rhythm())
        times_s = np.concatenate([np.empty(0), *steps])
        return times_s[(times_s >= 0) & (times_s < until_s)]

    def _random(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, stream])

    def _new_rhythm(self) -> Iterator[Floats]:
        return beat_times(self._story.of_the_rhythm(), self._random(_RHYTHM))

    def _count_before(self, channel: str, elapsed_us: int) -> int:
        return math.ceil(round(elapsed_us * self.rates_hz[channel] / SECOND_US, 6))

    def _draw_block(self) -> None:
        from_us, self._drawn_us = self._drawn_us, self._drawn_us + _BLOCK_US
        beats_s = self._beats_around(from_us / SECOND_US, self._drawn_us / SECOND_US)
        self._waiting["ecg"].append(self._ecg.draw(self._block_times_s("ecg", from_us), beats_s))
        if len(times_s := self._block_times_s("icp", from_us)):
            icp, abp = self._pressures.draw(times_s, beats_s)
            self._waiting["icp"].append(icp)
            self._waiting["abp"].append(abp)

    def _block_times_s(self, channel: str, from_us: int) -> Floats:
        first, stop = self._count_before(channel, from_us), self._count_before(channel, from_us + _BLOCK_US)
        return np.arange(first, stop) / self.rates_hz[channel]

    def _beats_around(self, from_s: float, to_s: float) -> Floats:
        while self._beats_s[-1] < to_s + _MARGIN_S:
            self._beats_s = np.append(self._beats_s, next(self._rhythm))
        self._beats_s = self._beats_s[max(int(np.searchsorted(self._beats_s, from_s - _MARGIN_S)) - 1, 0) :]
        return self._beats_s[: np.searchsorted(self._beats_s, to_s + _MARGIN_S) + 1]

    def _take(self, channel: str, from_us: int) -> Samples:
        first, rate_hz = self._count_before(channel, from_us), self.rates_hz[channel]
        count = self._count_before(channel, self._elapsed_us) - first
        waiting = self._waiting[channel]
        values = waiting[0] if len(waiting) == 1 else np.concatenate(waiting)
        self._waiting[channel] = [values[count:].copy()]
        return Samples(channel, self._start_us + round(first * SECOND_US / rate_hz), rate_hz, values[:count].copy())
