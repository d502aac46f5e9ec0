"""Merging of the beats that a monitor supplies with the beats that are detected in the ECG."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Times
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import (
    FLAGS,
    GOOD,
    GRADE,
    IS_BEAT,
    IS_RUN_START,
    MAX_RR_US,
    MISSING,
    NO_ANNOTATIONS,
    TIME_US,
    Annotations,
    DetectorOutput,
    Indices,
    concatenate_annotations,
)

_MAX_SUPPLIED_GAP_US = 5 * SECOND_US  # Detected beats fill any longer gap in the supplied beats.
_MAX_SOURCE_SKEW_US = 15 * SECOND_US  # How far one source may run ahead while it waits for the other.
_SAME_BEAT_US = 200_000  # A detected beat this close to a supplied one is the same beat.
_INFINITY_US = 2**61

_IS_SUPPLIED = 1 << 8  # A bit of FLAGS, above those that the detector uses.


@saved(name="Sources")
@dataclass
class BeatMerger:
    """Uses supplied beats for as long as they arrive, and detected beats at all other times."""

    # The supplied beats and detected annotations that are waiting for the other source.
    supplied_us: Times = field(default_factory=lambda: np.zeros(0, np.int64))
    detected: Annotations = field(default_factory=NO_ANNOTATIONS.copy)
    last_supplied_us: int | None = None  # The last supplied beat that was returned.
    last_mark_us: int | None = None  # The last annotation that was returned, from either source.
    was_supplied: bool = False  # Whether that annotation was a supplied beat.
    until_us: int | None = None  # As in `DetectorOutput`.

    def push(self, chunks: Sequence[BeatTimes], detected: DetectorOutput, final: bool) -> DetectorOutput:
        """Merge the two sources as far as both have come. With `final`, neither waits for the other."""
        for chunk in chunks:
            self._add_supplied(chunk.times_us)
        if self.last_supplied_us is None and not len(self.supplied_us):
            if len(detected.annotations):
                self.last_mark_us = int(detected.annotations[-1, TIME_US])
            self.until_us = detected.until_us
            return detected
        self.detected = concatenate_annotations([self.detected, detected.annotations])
        until_us = self._ready_until_us(detected.until_us, final)
        self.until_us = until_us if self.until_us is None else max(until_us, self.until_us)
        merged = self._pop_merged(self.until_us, final)
        self._flag_breaks(merged)
        return DetectorOutput(merged, self.until_us)

    def _add_supplied(self, times_us: Times) -> None:
        """Queue supplied beats, except those that are repeated or too late."""
        earliest_us = self.supplied_us[-1] + 1 if len(self.supplied_us) else self.until_us
        new_us = times_us if earliest_us is None else times_us[times_us >= earliest_us]
        self.supplied_us = np.concatenate((self.supplied_us, np.unique(new_us)))

    def _ready_until_us(self, detected_until_us: int | None, final: bool) -> int:
        """Return the time that the slower source has reached, unless it is too far behind to wait for."""
        newest_supplied_us = self.supplied_us[-1] if len(self.supplied_us) else self.last_supplied_us
        supplied_until_us = int(newest_supplied_us or 0) + 1
        if detected_until_us is None:
            return supplied_until_us
        if final or abs(supplied_until_us - detected_until_us) > _MAX_SOURCE_SKEW_US:
            return max(supplied_until_us, detected_until_us)
        return min(supplied_until_us, detected_until_us)

    def _pop_merged(self, until_us: int, final: bool) -> Annotations:
        """Remove everything before `until_us` from both queues, and merge it in order of time."""
        count = int(np.searchsorted(self.detected[:, TIME_US], until_us))
        detected = self.detected[:count]
        self.detected = self.detected[count:].copy()
        detected = detected[self._rows_in_supplied_gaps(detected[:, TIME_US], until_us if final else _INFINITY_US)]

        count = int(np.searchsorted(self.supplied_us, until_us))
        supplied = np.empty((count, 3), np.int64)
        supplied[:, TIME_US] = self.supplied_us[:count]
        supplied[:, GRADE] = GOOD
        supplied[:, FLAGS] = IS_BEAT | _IS_SUPPLIED
        if count:
            self.last_supplied_us = int(self.supplied_us[count - 1])
            self.supplied_us = self.supplied_us[count:].copy()

        merged = concatenate_annotations([supplied, detected])
        return merged[np.argsort(merged[:, TIME_US], kind="stable")]

    def _rows_in_supplied_gaps(self, times_us: Times, end_us: int) -> Indices:
        """Return the indices of the times that lie in a long gap between supplied beats. `end_us` ends the last gap."""
        last_returned_us = -_INFINITY_US if self.last_supplied_us is None else self.last_supplied_us
        edges_us = np.concatenate(([last_returned_us], self.supplied_us, [_INFINITY_US]))
        following = np.searchsorted(edges_us, times_us).clip(1)
        previous_us = edges_us[following - 1]
        next_us = edges_us[following]
        is_in_gap = np.minimum(next_us, end_us) - previous_us > _MAX_SUPPLIED_GAP_US
        is_distinct = (times_us - previous_us > _SAME_BEAT_US) & (next_us - times_us > _SAME_BEAT_US)
        return np.flatnonzero(is_in_gap & is_distinct)

    def _flag_breaks(self, annotations: Annotations) -> None:
        """Grade long gaps before supplied beats as missing, and start a new run wherever the source changes.

        The two sources have different fiducial points, so no RR interval may run from one to the other.
        """
        if not len(annotations):
            return
        times_us = annotations[:, TIME_US]
        is_supplied = annotations[:, FLAGS] & _IS_SUPPLIED > 0
        gaps_us = np.diff(times_us, prepend=times_us[0] if self.last_mark_us is None else self.last_mark_us)
        annotations[is_supplied & (gaps_us > MAX_RR_US), GRADE] = MISSING
        source_changes = np.diff(is_supplied, prepend=self.was_supplied)
        annotations[source_changes, FLAGS] |= IS_RUN_START
        self.last_mark_us = int(times_us[-1])
        self.was_supplied = bool(is_supplied[-1])
