"""Beat times whose intervals follow the story's ARFIMA-GARCH."""

import math
from collections.abc import Iterator

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.simulation.memory import MEMORY_BEATS, impulse_response
from neurobeat_streaming.simulation.physiology import Physiology
from neurobeat_streaming.simulation.scenarios import Story

_STEP_BEATS = 32
_SHORTEST_RR_S = 0.2
_FIRST_BEAT_S = -6.0  # The waves of earlier beats reach into the first samples.


def beat_times(story: Story, random: np.random.Generator) -> Iterator[Floats]:
    """Yield the times of the beats in s, a few at a time, for ever."""
    time_s = _FIRST_BEAT_S
    sinus = _SinusNode(story.at(0.0), random)
    while True:
        state = story.at(max(time_s, 0.0))
        rr_s = _fibrillating(state, random) if state.fibrillation > 0.5 else sinus.intervals_s(state)
        times_s = time_s + np.cumsum(np.maximum(rr_s, _SHORTEST_RR_S))
        time_s = float(times_s[-1])
        yield times_s


def _fibrillating(state: Physiology, random: np.random.Generator) -> Floats:
    """Independent intervals: a refractory period, then a skewed wait."""
    return 60 / state.heart_rate_bpm * (0.55 + random.gamma(4.0, 0.45 / 4, _STEP_BEATS))


class _SinusNode:
    def __init__(self, state: Physiology, random: np.random.Generator) -> None:
        self._random = random
        self._state = state
        self._variance = 1.0
        self._shocks = self._next_shocks(state, MEMORY_BEATS + _STEP_BEATS - 1)

    def intervals_s(self, state: Physiology) -> Floats:
        self._shocks = np.append(self._shocks[_STEP_BEATS:], self._next_shocks(state, _STEP_BEATS))
        # A cross-fade, because a sudden new filter would put a step into RR.
        before, after = self._filtered_s(self._state), self._filtered_s(state)
        self._state = state
        return before + (after - before) * np.arange(1, _STEP_BEATS + 1) / _STEP_BEATS

    def _filtered_s(self, state: Physiology) -> Floats:
        response = impulse_response(round(state.d, 3), round(state.heart_rate_bpm), round(state.lf_gain, 1))
        deviations = np.convolve(self._shocks, response, "valid")
        return np.asarray(60 / state.heart_rate_bpm + state.sdnn_ms / 1000 * deviations, np.float64)

    def _next_shocks(self, state: Physiology, count: int) -> Floats:
        """GARCH(1, 1) shocks whose long-run variance is 1."""
        shocks = []
        for draw in self._random.standard_normal(count).tolist():
            shock = draw * math.sqrt(self._variance)
            self._variance = 1 - state.u - state.v + state.u * shock * shock + state.v * self._variance
            shocks.append(shock)
        return np.array(shocks)
