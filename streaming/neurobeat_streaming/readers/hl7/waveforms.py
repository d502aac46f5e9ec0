"""Turns one bed's observations into chunks that follow each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import median_low

import numpy as np

from neurobeat_streaming.core.channels import MIN_RATE_HZ
from neurobeat_streaming.core.chunks import SECOND_US, Samples
from neurobeat_streaming.core.trends.grid import MAX_HOLD_S
from neurobeat_streaming.readers.errors import quoted
from neurobeat_streaming.readers.hl7.observations import Observation

_LONGEST_JITTER_US = SECOND_US // 2
# Under the half sample that would add or drop one. This is how a block follows a drifting clock.
_SLEW_SAMPLES = 0.4
_SHORTEST_PERIOD_US = SECOND_US // 10
_GAPS_KEPT = 5
_HANDOVER_US = 30 * SECOND_US


@dataclass(frozen=True)
class _Track:
    """A channel's last observation, the chunk that it became, and when its sensor last had a value."""

    stated: Observation
    placed: Samples
    valued_us: int | None
    gaps_us: tuple[int, ...] = ()

    @property
    def length_us(self) -> int:
        return self.placed.end_us - self.placed.start_us


@dataclass(frozen=True)
class Tracks:
    """Frozen, so that a message that could not be stored leaves no trace."""

    _tracks: Mapping[str, _Track] = field(default_factory=dict)

    @property
    def latest_us(self) -> int | None:
        return max((track.stated.start_us for track in self._tracks.values()), default=None)

    def after(self, observations: Sequence[Observation]) -> tuple["Tracks", list[Samples], list[str]]:
        """The tracks with these observations, their chunks, and notes on second sensors."""
        tracks, chunks, notes = dict(self._tracks), list[Samples](), list[str]()
        for new in sorted(observations, key=_precedence):
            track = tracks.get(new.channel)
            if track and (new.sensor, new.rate_hz) != (track.stated.sensor, track.stated.rate_hz):
                if not _takes_over(new, track):
                    if new.rate_hz or not track.stated.rate_hz:
                        notes.append(f"{quoted(new.sensor)} was left out, as another sensor gives {new.channel}.")
                    continue
                track = None
            tracks[new.channel], placed = _place(new, track)
            chunks += placed
        return Tracks(tracks), chunks, notes


def _precedence(new: Observation) -> tuple[bool, int, bool]:
    # A cardiac output module repeats the heart rate that it last used, under the same code.
    return new.rate_hz is None, new.start_us, "HEART_RATE" not in new.sensor


def _has_value(new: Observation) -> bool:
    return not np.isnan(new.values).all()


def _takes_over(new: Observation, track: _Track) -> bool:
    """One sensor gives a channel until it falls silent, but a waveform replaces its own numeric mean."""
    if new.sensor == track.stated.sensor and new.rate_hz and track.stated.rate_hz:
        return True
    if not _has_value(new):
        return False
    if track.valued_us is None or (new.rate_hz and not track.stated.rate_hz):
        return True
    return new.start_us - track.valued_us > max(_HANDOVER_US, 2 * track.length_us)


def _place(new: Observation, track: _Track | None) -> tuple[_Track, list[Samples]]:
    valued_us = new.start_us if _has_value(new) else track.valued_us if track else None
    if track is None:
        # A first numeric holds for a second, which is sure to cover no later one.
        chunk = Samples(new.channel, new.start_us, new.rate_hz or 1.0, new.values)
        return _Track(new, chunk, valued_us), [chunk]
    if new.start_us <= track.stated.start_us:
        # Sent again. Moved as the last one was, it is seen to hold nothing new.
        start_us = new.start_us + track.placed.start_us - track.stated.start_us
        return track, [replace(track.placed, start_us=start_us, values=new.values)]
    if new.rate_hz:
        chunk = Samples(new.channel, _block_start_us(new, new.rate_hz, track), new.rate_hz, new.values)
        return _Track(new, chunk, valued_us), [chunk]
    gaps_us = (*track.gaps_us, new.start_us - track.stated.start_us)[-_GAPS_KEPT:]
    period_us = _period_us(gaps_us, track.length_us)
    chunk = Samples(new.channel, new.start_us, SECOND_US / period_us, new.values)
    held = _held(track.placed, min(new.start_us, track.placed.start_us + period_us))
    return _Track(new, chunk, valued_us, gaps_us), [*held, chunk]


def _block_start_us(new: Observation, rate_hz: float, track: _Track) -> int:
    """A block follows the one before it, unless its stamp shows that samples are missing."""
    early_us = new.start_us - track.placed.end_us
    jitter_us = min(_LONGEST_JITTER_US, track.length_us // 2, len(new.values) * SECOND_US / rate_hz / 2)
    if abs(early_us) > jitter_us or (early_us > 0 and _follows_short_block(new, rate_hz, track.stated)):
        return new.start_us
    slew_us = int(_SLEW_SAMPLES * SECOND_US / rate_hz)
    return track.placed.end_us + min(max(early_us, -slew_us), slew_us)


def _follows_short_block(new: Observation, rate_hz: float, last: Observation) -> bool:
    """The stamps are regular, the last block did not fill its span, and this one does not make up for it."""
    span_us = new.start_us - last.start_us
    is_regular = last.stated_end_us == new.start_us and new.stated_end_us == new.start_us + span_us
    due = round(span_us * rate_hz / SECOND_US)
    return is_regular and len(last.values) < due and len(new.values) <= due


def _period_us(gaps_us: Sequence[int], current_us: int) -> int:
    """The usual gap, which neither jitter nor a lost message changes. One gap alone may be an outage."""
    longest_us = MAX_HOLD_S * SECOND_US if len(gaps_us) == 1 else round(SECOND_US / MIN_RATE_HZ)
    usual_us = min(max(median_low(gaps_us), _SHORTEST_PERIOD_US), longest_us)
    return current_us if abs(usual_us - current_us) <= current_us / 10 else round(float(f"{usual_us:.2g}"))


def _held(last: Samples, until_us: int) -> list[Samples]:
    """The rest of a numeric's period, which turned out longer than was known when it came."""
    rest_us = min(until_us, last.start_us + MAX_HOLD_S * SECOND_US) - last.end_us
    return [Samples(last.channel, last.end_us, SECOND_US / rest_us, last.values)] if rest_us >= SECOND_US else []
