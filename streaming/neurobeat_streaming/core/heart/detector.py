"""The streaming beat detector: ECG leads in, graded marks out.

Uses supplied beats for as long as they come, and detected ones elsewhere.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Floats, Samples, Times
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart import fiducial, qrs_classifier, qrs_selection, quality
from neurobeat_streaming.core.heart.preprocess import Leads
from neurobeat_streaming.core.heart.qrs_classifier import EDGE, find_candidates, slope_envelope
from neurobeat_streaming.core.heart.types import (
    BEAT,
    GOOD,
    GRADE,
    LONGEST_INTERVAL_US,
    MISSING,
    NO_MARKS,
    STEP_US,
    TIME_US,
    TRAITS,
    UNLINKED,
    Decided,
    EcgBlock,
    Indices,
    Marks,
    Singles,
    blank,
    joined,
)

# In grid samples: how long each step waits for what follows, and how far the last one looks back.
SCORING_LAG = qrs_classifier.AHEAD + EDGE
DECIDING_LAG = qrs_selection.HORIZON + qrs_selection.REACH + 1
HISTORY = quality.LOOK_BACK


@saved(name="Detector")
@dataclass
class Detector:
    """Works on `recent`, whose rows are the leads in `names`, as are those of the other tables."""

    leads: Leads = field(default_factory=Leads)
    names: list[str] = field(default_factory=list)
    recent: EcgBlock = field(default_factory=lambda: blank(-HISTORY, 0, HISTORY))
    odds: Singles = field(default_factory=lambda: np.zeros((0, HISTORY), np.float32))
    memories: Floats = field(default_factory=lambda: np.zeros((0, *qrs_classifier.new_memory().shape)))
    templates: Floats = field(default_factory=lambda: np.zeros((0, len(fiducial.new_template()))))
    heights: Floats = field(default_factory=lambda: np.zeros(0))
    rhythm: Floats = field(default_factory=qrs_selection.new_rhythm)
    record: Indices = field(default_factory=quality.new_record)
    scored: int = 0
    decided: int = 0

    def push(self, chunks: Sequence[Samples]) -> Decided:
        return self._on_the_clock(self._take(self.leads.push(chunks)))

    def finish(self) -> Decided:
        tables = self._take(self.leads.finish())
        if self.names:
            end = self.recent.stop
            padding = blank(end, len(self.names), SCORING_LAG + DECIDING_LAG)
            padding.signal[:] = self.recent.signal[:, -1:]  # A drop to 0 could pass for a beat.
            tables.append(self._advance(padding, end, end, end))
        return self._on_the_clock(tables)

    def _take(self, blocks: Iterable[EcgBlock]) -> list[Marks]:
        tables = []
        for block in blocks:
            if len(self.names) < len(block.signal):
                self._add_rows()
            if skipped := block.first - self.recent.stop:
                self._skip(skipped)
            scorable = block.stop - SCORING_LAG
            tables.append(self._advance(block, scorable, scorable - DECIDING_LAG, block.stop))
        return tables

    def _advance(self, block: EcgBlock, score_until: int, decide_until: int, keep_until: int) -> Marks:
        ecg = self.recent.joined(block)
        odds = np.empty(ecg.signal.shape, np.float32)
        odds.fill(qrs_selection.NO_CANDIDATE)
        odds[:, : self.odds.shape[1]] = self.odds
        envelope = slope_envelope(ecg.signal)
        self._score(ecg, envelope, odds, max(score_until, self.scored))
        marks = self._decide(ecg, envelope, odds, max(decide_until, self.decided))
        kept = np.s_[:, self.decided - HISTORY - ecg.first : keep_until - ecg.first]
        self.recent = EcgBlock(self.decided - HISTORY, ecg.signal[kept].copy(), ecg.flags[kept].copy())
        self.odds = odds[kept].copy()
        return marks

    def _score(self, ecg: EcgBlock, envelope: Singles, odds: Singles, until: int) -> None:
        for row in range(len(odds)):
            found = find_candidates(envelope[row], ecg.flags[row], self.scored - ecg.first, until - ecg.first)
            odds[row][found] = qrs_classifier.score(
                ecg.signal[row], envelope[row], found, ecg.first, self.memories[row]
            )
        self.scored = until

    def _decide(self, ecg: EcgBlock, envelope: Singles, odds: Singles, until: int) -> Marks:
        first, stop = self.decided - ecg.first, until - ecg.first
        found, joint = qrs_selection.vote(
            odds, ecg.flags, first, min(stop + qrs_selection.HORIZON, self.scored - ecg.first)
        )
        chosen = qrs_selection.choose(found + ecg.first, joint, until, self.rhythm).nonzero()[0]
        beats = found[chosen]
        offsets, errors = fiducial.time_beats(ecg.signal, envelope, ecg.flags, beats, self.templates)
        after_spike = quality.follow_spikes(ecg.signal, ecg.flags, beats)
        marks = quality.mark_beats(beats + ecg.first, joint[chosen], offsets, errors, after_spike)
        self.decided = until
        return quality.grade(envelope, ecg.flags, ecg.first, first, stop, beats, marks, self.heights, self.record)

    def _add_rows(self) -> None:
        for row, name in enumerate(self.leads.names):
            if name not in self.names:
                self.names.insert(row, name)
                nothing = blank(0, 1, self.odds.shape[1])
                signal = np.insert(self.recent.signal, row, nothing.signal, axis=0)
                flags = np.insert(self.recent.flags, row, nothing.flags, axis=0)
                self.recent = EcgBlock(self.recent.first, signal, flags)
                self.odds = np.insert(self.odds, row, qrs_selection.NO_CANDIDATE, axis=0)
                self.memories = np.insert(self.memories, row, qrs_classifier.new_memory(), axis=0)
                self.templates = np.insert(self.templates, row, fiducial.new_template(), axis=0)
                self.heights = np.insert(self.heights, row, 0)

    def _skip(self, samples: int) -> None:
        """All that is held is blank, so it can stand for any later part of the same gap."""
        self.recent = EcgBlock(self.recent.first + samples, self.recent.signal, self.recent.flags)
        self.scored += samples
        self.decided += samples

    def _on_the_clock(self, tables: list[Marks]) -> Decided:
        marks, origin_us = joined(tables), self.leads.origin_us
        if origin_us is None:
            return Decided(marks, None)
        marks[:, TIME_US] += origin_us
        return Decided(marks, origin_us + max(self.decided - fiducial.MARGIN, 0) * STEP_US)


HANDOVER_US = 5 * SECOND_US  # Detected beats fill any longer silence of the supplied ones.
PATIENCE_US = 15 * SECOND_US  # How far one source may run ahead while it waits for the other.
SAME_BEAT_US = 200_000

_SUPPLIED = 1 << 8


@saved(name="Sources")
@dataclass
class Sources:
    supplied_us: Times = field(default_factory=lambda: np.zeros(0, np.int64))
    detected: Marks = field(default_factory=NO_MARKS.copy)
    last_supplied_us: int | None = None
    last_mark_us: int | None = None
    was_supplied: bool = False
    until_us: int | None = None

    def push(self, chunks: Sequence[BeatTimes], detected: Decided, final: bool) -> Decided:
        for chunk in chunks:
            self._keep(chunk.times_us)
        if self.last_supplied_us is None and not len(self.supplied_us):
            if len(detected.marks):
                self.last_mark_us = int(detected.marks[-1, TIME_US])
            self.until_us = detected.until_us
            return detected
        self.detected = joined([self.detected, detected.marks])
        until_us = self._ready_us(detected.until_us, final)
        self.until_us = until_us if self.until_us is None else max(until_us, self.until_us)
        return Decided(self._linked(self._take(self.until_us, final)), self.until_us)

    def _keep(self, times_us: Times) -> None:
        newest_us = self.supplied_us[-1] + 1 if len(self.supplied_us) else self.until_us
        fresh = times_us if newest_us is None else times_us[times_us >= newest_us]
        self.supplied_us = np.concatenate((self.supplied_us, np.unique(fresh)))

    def _ready_us(self, detected_us: int | None, final: bool) -> int:
        supplied_us = int(self.supplied_us[-1] if len(self.supplied_us) else self.last_supplied_us or 0) + 1
        if detected_us is None:
            return supplied_us
        if final or abs(supplied_us - detected_us) > PATIENCE_US:
            return max(supplied_us, detected_us)
        return min(supplied_us, detected_us)

    def _take(self, until_us: int, final: bool) -> Marks:
        count = int(np.searchsorted(self.detected[:, TIME_US], until_us))
        detected, self.detected = self.detected[:count], self.detected[count:].copy()
        detected = detected[self._is_uncovered(detected[:, TIME_US], until_us if final else None)]
        count = int(np.searchsorted(self.supplied_us, until_us))
        supplied = np.empty((count, 3), np.int64)
        supplied[:, TIME_US], supplied[:, GRADE], supplied[:, TRAITS] = self.supplied_us[:count], GOOD, BEAT | _SUPPLIED
        if count:
            self.last_supplied_us, self.supplied_us = int(self.supplied_us[count - 1]), self.supplied_us[count:].copy()
        marks = joined([supplied, detected])
        return marks[np.argsort(marks[:, TIME_US], kind="stable")]

    def _is_uncovered(self, times_us: Times, end_us: int | None) -> Times:
        far = 2**61
        before = -far if self.last_supplied_us is None else self.last_supplied_us
        edges = np.concatenate(([before], self.supplied_us, [far]))
        after = np.searchsorted(edges, times_us).clip(1)
        earlier, later = edges[after - 1], edges[after]
        silent = np.minimum(later, far if end_us is None else end_us) - earlier > HANDOVER_US
        return np.flatnonzero(silent & (times_us - earlier > SAME_BEAT_US) & (later - times_us > SAME_BEAT_US))

    def _linked(self, marks: Marks) -> Marks:
        """The two sources mark different points of a beat, so no interval runs from one to the other."""
        if not len(marks):
            return marks
        times_us, supplied = marks[:, TIME_US], marks[:, TRAITS] & _SUPPLIED > 0
        waits_us = np.diff(times_us, prepend=times_us[0] if self.last_mark_us is None else self.last_mark_us)
        marks[supplied & (waits_us > LONGEST_INTERVAL_US), GRADE] = MISSING
        marks[np.diff(supplied, prepend=self.was_supplied), TRAITS] |= UNLINKED
        self.last_mark_us, self.was_supplied = int(times_us[-1]), bool(supplied[-1])
        return marks
