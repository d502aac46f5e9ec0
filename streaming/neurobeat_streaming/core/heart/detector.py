"""The streaming beat detector: ECG leads in, graded marks out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import Floats, Samples
from neurobeat_streaming.core.heart import appearance, choosing, pacing, quality, resemblance, scoring, timing, voting
from neurobeat_streaming.core.heart.candidates import EDGE, find_candidates, slope_envelope
from neurobeat_streaming.core.heart.grid import STEP_US, Indices, Singles, Stretch, blank
from neurobeat_streaming.core.heart.leads import Leads
from neurobeat_streaming.core.heart.marks import TIME_US, Decided, Marks, joined
from neurobeat_streaming.core.saving import saved

# In grid samples: how long each step waits for what follows, and how far the last one looks back.
SCORING_LAG = appearance.AHEAD + EDGE
DECIDING_LAG = choosing.HORIZON + voting.REACH + 1
HISTORY = quality.LOOK_BACK


@saved(name="Detector")
@dataclass
class Detector:
    """Works on `recent`, whose rows are the leads in `names`, as are those of the other tables."""

    leads: Leads = field(default_factory=Leads)
    names: list[str] = field(default_factory=list)
    recent: Stretch = field(default_factory=lambda: blank(-HISTORY, 0, HISTORY))
    odds: Singles = field(default_factory=lambda: np.zeros((0, HISTORY), np.float32))
    memories: Floats = field(default_factory=lambda: np.zeros((0, *resemblance.new_memory().shape)))
    templates: Floats = field(default_factory=lambda: np.zeros((0, len(timing.new_template()))))
    heights: Floats = field(default_factory=lambda: np.zeros(0))
    rhythm: Floats = field(default_factory=choosing.new_rhythm)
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

    def _take(self, blocks: Iterable[Stretch]) -> list[Marks]:
        tables = []
        for block in blocks:
            if len(self.names) < len(block.signal):
                self._add_rows()
            if skipped := block.first - self.recent.stop:
                self._skip(skipped)
            scorable = block.stop - SCORING_LAG
            tables.append(self._advance(block, scorable, scorable - DECIDING_LAG, block.stop))
        return tables

    def _advance(self, block: Stretch, score_until: int, decide_until: int, keep_until: int) -> Marks:
        ecg = self.recent.joined(block)
        odds = np.empty(ecg.signal.shape, np.float32)
        odds.fill(voting.NO_CANDIDATE)
        odds[:, : self.odds.shape[1]] = self.odds
        envelope = slope_envelope(ecg.signal)
        self._score(ecg, envelope, odds, max(score_until, self.scored))
        marks = self._decide(ecg, envelope, odds, max(decide_until, self.decided))
        kept = np.s_[:, self.decided - HISTORY - ecg.first : keep_until - ecg.first]
        self.recent = Stretch(self.decided - HISTORY, ecg.signal[kept].copy(), ecg.flags[kept].copy())
        self.odds = odds[kept].copy()
        return marks

    def _score(self, ecg: Stretch, envelope: Singles, odds: Singles, until: int) -> None:
        for row in range(len(odds)):
            found = find_candidates(envelope[row], ecg.flags[row], self.scored - ecg.first, until - ecg.first)
            odds[row][found] = scoring.score(ecg.signal[row], envelope[row], found, ecg.first, self.memories[row])
        self.scored = until

    def _decide(self, ecg: Stretch, envelope: Singles, odds: Singles, until: int) -> Marks:
        first, stop = self.decided - ecg.first, until - ecg.first
        found, joint = voting.vote(odds, ecg.flags, first, min(stop + choosing.HORIZON, self.scored - ecg.first))
        chosen = choosing.choose(found + ecg.first, joint, until, self.rhythm).nonzero()[0]
        beats = found[chosen]
        offsets, errors = timing.time_beats(ecg.signal, envelope, ecg.flags, beats, self.templates)
        after_spike = pacing.follow_spikes(ecg.signal, ecg.flags, beats)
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
                self.recent = Stretch(self.recent.first, signal, flags)
                self.odds = np.insert(self.odds, row, voting.NO_CANDIDATE, axis=0)
                self.memories = np.insert(self.memories, row, resemblance.new_memory(), axis=0)
                self.templates = np.insert(self.templates, row, timing.new_template(), axis=0)
                self.heights = np.insert(self.heights, row, 0)

    def _skip(self, samples: int) -> None:
        """All that is held is blank, so it can stand for any later part of the same gap."""
        self.recent = Stretch(self.recent.first + samples, self.recent.signal, self.recent.flags)
        self.scored += samples
        self.decided += samples

    def _on_the_clock(self, tables: list[Marks]) -> Decided:
        marks, origin_us = joined(tables), self.leads.origin_us
        if origin_us is None:
            return Decided(marks, None)
        marks[:, TIME_US] += origin_us
        return Decided(marks, origin_us + max(self.decided - timing.MARGIN, 0) * STEP_US)
