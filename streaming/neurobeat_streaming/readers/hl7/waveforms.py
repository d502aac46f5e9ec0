"""Alignment of one bed's HL7 observations into contiguous chunks.

It removes timestamp jitter from waveform blocks, estimates the period of numerics, and keeps to one sensor for each
channel.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import median_low

import numpy as np

from neurobeat_streaming.core.channels import MIN_RATE_HZ
from neurobeat_streaming.core.chunks import SECOND_US, Samples
from neurobeat_streaming.core.trends.grid import MAX_HOLD_S
from neurobeat_streaming.readers.errors import quote_text
from neurobeat_streaming.readers.hl7.observations import Hl7Observation

_MAX_JITTER_US = SECOND_US // 2
# A block moves by at most this much to follow a drifting clock. Half a sample would add or drop one.
_MAX_SLEW_SAMPLES = 0.4
_MIN_PERIOD_US = SECOND_US // 10
_INTERVALS_KEPT = 5
_SENSOR_TIMEOUT_US = 30 * SECOND_US


@dataclass(frozen=True)
class _ChannelState:
    observation: Hl7Observation  # The last one, with the time that its message stated.
    chunk: Samples  # The same values, after alignment.
    last_value_us: int | None  # When the sensor last sent a value that was not missing.
    intervals_us: tuple[int, ...] = ()  # Between the last few numerics.

    @property
    def chunk_duration_us(self) -> int:
        return self.chunk.end_us - self.chunk.start_us


@dataclass(frozen=True)
class ObservationAligner:
    """The alignment state of one bed's channels. It is immutable, so a message that is not stored leaves no trace."""

    _states: Mapping[str, _ChannelState] = field(default_factory=dict)

    @property
    def latest_us(self) -> int | None:
        """The latest time that any channel's observation stated."""
        return max((state.observation.start_us for state in self._states.values()), default=None)

    def align(self, observations: Sequence[Hl7Observation]) -> tuple["ObservationAligner", list[Samples], list[str]]:
        """Return the next state, the chunks of these observations, and notes on sensors that were left out."""
        states = dict(self._states)
        chunks: list[Samples] = []
        notes: list[str] = []
        for new in sorted(observations, key=_precedence):
            state = states.get(new.channel)
            if state and (new.sensor, new.rate_hz) != (state.observation.sensor, state.observation.rate_hz):
                if not _replaces_sensor(new, state):
                    # A numeric beside the channel's waveform is usual, and needs no note.
                    if new.rate_hz or not state.observation.rate_hz:
                        notes.append(f"{quote_text(new.sensor)} was left out, as another sensor gives {new.channel}.")
                    continue
                state = None
            states[new.channel], new_chunks = _align_observation(new, state)
            chunks += new_chunks
        return ObservationAligner(states), chunks, notes


def _precedence(observation: Hl7Observation) -> tuple[bool, int, bool]:
    """Return a sort key that puts waveforms before numerics, and then earlier before later."""
    # A cardiac output module repeats the heart rate that it last used, under the same code, so the ECG's comes first.
    return observation.rate_hz is None, observation.start_us, "HEART_RATE" not in observation.sensor


def _has_value(observation: Hl7Observation) -> bool:
    return not np.isnan(observation.values).all()


def _replaces_sensor(new: Hl7Observation, state: _ChannelState) -> bool:
    """Return whether an observation with another sensor or rate takes the channel over.

    A sensor keeps its channel until it times out, except that a waveform replaces a numeric at once.
    """
    current = state.observation
    if new.sensor == current.sensor and new.rate_hz and current.rate_hz:
        return True  # The same waveform has changed its rate.
    if not _has_value(new):
        return False
    if state.last_value_us is None or (new.rate_hz and not current.rate_hz):
        return True
    return new.start_us - state.last_value_us > max(_SENSOR_TIMEOUT_US, 2 * state.chunk_duration_us)


def _align_observation(new: Hl7Observation, state: _ChannelState | None) -> tuple[_ChannelState, list[Samples]]:
    """Return the channel's next state, and the chunks that the observation becomes."""
    last_value_us = state.last_value_us if state else None
    if _has_value(new):
        last_value_us = new.start_us

    if state is None:
        # A first numeric holds for one second, which is too short to cover a later one.
        chunk = Samples(new.channel, new.start_us, new.rate_hz or 1.0, new.values)
        return _ChannelState(new, chunk, last_value_us), [chunk]
    if new.start_us <= state.observation.start_us:
        # It was sent again. Shift it as the last one was shifted, so that it is recognised as a duplicate.
        shift_us = state.chunk.start_us - state.observation.start_us
        return state, [replace(state.chunk, start_us=new.start_us + shift_us, values=new.values)]
    if new.rate_hz:
        chunk = Samples(new.channel, _block_start_us(new, new.rate_hz, state), new.rate_hz, new.values)
        return _ChannelState(new, chunk, last_value_us), [chunk]

    intervals_us = (*state.intervals_us, new.start_us - state.observation.start_us)[-_INTERVALS_KEPT:]
    period_us = _estimate_period_us(intervals_us, state.chunk_duration_us)
    chunk = Samples(new.channel, new.start_us, SECOND_US / period_us, new.values)
    held = _extend_hold(state.chunk, min(new.start_us, state.chunk.start_us + period_us))
    return _ChannelState(new, chunk, last_value_us, intervals_us), [*held, chunk]


def _block_start_us(new: Hl7Observation, rate_hz: float, state: _ChannelState) -> int:
    """Start a waveform block at the end of the previous one, unless its timestamp shows that samples are missing."""
    gap_us = new.start_us - state.chunk.end_us
    half_block_us = len(new.values) * SECOND_US / rate_hz / 2
    max_jitter_us = min(_MAX_JITTER_US, state.chunk_duration_us // 2, half_block_us)
    if abs(gap_us) > max_jitter_us or (gap_us > 0 and _follows_short_block(new, rate_hz, state.observation)):
        return new.start_us
    max_slew_us = int(_MAX_SLEW_SAMPLES * SECOND_US / rate_hz)
    return state.chunk.end_us + min(max(gap_us, -max_slew_us), max_slew_us)


def _follows_short_block(new: Hl7Observation, rate_hz: float, previous: Hl7Observation) -> bool:
    """Return whether the timestamps are regular, and the previous block lacks samples that this one does not add."""
    span_us = new.start_us - previous.start_us
    is_regular = previous.stated_end_us == new.start_us and new.stated_end_us == new.start_us + span_us
    expected_count = round(span_us * rate_hz / SECOND_US)
    return is_regular and len(previous.values) < expected_count and len(new.values) <= expected_count


def _estimate_period_us(intervals_us: Sequence[int], current_us: int) -> int:
    """Estimate a numeric's period as the median interval, which neither jitter nor a lost message changes."""
    # A single interval may be an outage, so the period is then limited to MAX_HOLD_S.
    max_period_us = MAX_HOLD_S * SECOND_US if len(intervals_us) == 1 else round(SECOND_US / MIN_RATE_HZ)
    median_us = min(max(median_low(intervals_us), _MIN_PERIOD_US), max_period_us)
    if abs(median_us - current_us) <= current_us / 10:
        return current_us
    return round(float(f"{median_us:.2g}"))  # Two significant digits.


def _extend_hold(previous: Samples, until_us: int) -> list[Samples]:
    """Hold the previous numeric for the rest of its period, if that is longer than was known when it came."""
    rest_us = min(until_us, previous.start_us + MAX_HOLD_S * SECOND_US) - previous.end_us
    if rest_us < SECOND_US:
        return []
    return [Samples(previous.channel, previous.end_us, SECOND_US / rest_us, previous.values)]
