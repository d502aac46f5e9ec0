"""The streaming QRS detector, which turns ECG leads into graded beat annotations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import Floats, Samples
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart import fiducial, pacing, qrs_classifier, qrs_selection, quality
from neurobeat_streaming.core.heart.leads import LeadAligner
from neurobeat_streaming.core.heart.types import (
    GRID_PERIOD_US,
    TIME_US,
    Annotations,
    DetectorOutput,
    EcgBlock,
    Float32s,
    Indices,
    concatenate_annotations,
)

# In grid samples: how long scoring and deciding each wait for later signal, and how much earlier signal is kept.
_SCORING_LAG = qrs_classifier.LOOK_AHEAD + qrs_classifier.ENVELOPE_EDGE
_DECIDING_LAG = qrs_selection.LOOK_AHEAD + qrs_selection.LEAD_TOLERANCE + 1
_HISTORY = quality.LOOK_BACK


@saved(name="Detector")
@dataclass
class QrsDetector:
    """Scores the candidate QRS complexes of each lead, then selects, times and grades the beats."""

    leads: LeadAligner = field(default_factory=LeadAligner)
    # The names of the leads. Each of the next five fields has a row for each lead, in this order.
    names: list[str] = field(default_factory=list)
    # The ECG that is still needed.
    recent: EcgBlock = field(default_factory=lambda: EcgBlock.missing(-_HISTORY, 0, _HISTORY))
    # The classifier's logit at each sample of `recent`, or NO_CANDIDATE.
    odds: Float32s = field(default_factory=lambda: np.zeros((0, _HISTORY), np.float32))
    # The classifier's template banks.
    memories: Floats = field(default_factory=lambda: np.zeros((0, *qrs_classifier.new_template_bank().shape)))
    # The templates for fiducial timing.
    templates: Floats = field(default_factory=lambda: np.zeros((0, len(fiducial.new_template()))))
    # The slope envelope at the last confident beat.
    heights: Floats = field(default_factory=lambda: np.zeros(0))
    rhythm: Floats = field(default_factory=qrs_selection.new_rhythm_state)
    record: Indices = field(default_factory=quality.new_grading_state)
    scored: int = 0  # The candidates before this grid index have their logits.
    decided: int = 0  # The beats before this grid index have been returned.

    def push(self, chunks: Sequence[Samples]) -> DetectorOutput:
        """Process the next chunks of the leads, and return the annotations that have become final."""
        blocks = self.leads.push(chunks)
        return self._output(self._process_blocks(blocks))

    def finish(self) -> DetectorOutput:
        """Decide all remaining candidates without waiting for more signal."""
        tables = self._process_blocks(self.leads.finish())
        if self.names:
            end = self.recent.stop
            padding = EcgBlock.missing(end, len(self.names), _SCORING_LAG + _DECIDING_LAG)
            padding.signal[:] = self.recent.signal[:, -1:]  # A drop to 0 could be mistaken for a beat.
            tables.append(self._advance(padding, score_until=end, decide_until=end, keep_until=end))
        return self._output(tables)

    def _process_blocks(self, blocks: Iterable[EcgBlock]) -> list[Annotations]:
        tables = []
        for block in blocks:
            if len(self.names) < len(block.signal):
                self._add_new_leads()
            if block.first != self.recent.stop:
                self._skip_gap(block.first - self.recent.stop)
            score_until = block.stop - _SCORING_LAG
            tables.append(self._advance(block, score_until, score_until - _DECIDING_LAG, block.stop))
        return tables

    def _advance(self, block: EcgBlock, score_until: int, decide_until: int, keep_until: int) -> Annotations:
        """Append a block, score and decide up to the given grid indices, and drop the ECG that is no longer needed."""
        ecg = self.recent.concatenate(block)
        logits = np.empty(ecg.signal.shape, np.float32)
        logits.fill(qrs_selection.NO_CANDIDATE)
        logits[:, : self.odds.shape[1]] = self.odds
        envelope = qrs_classifier.slope_envelope(ecg.signal)

        self._score(ecg, envelope, logits, max(score_until, self.scored))
        annotations = self._decide(ecg, envelope, logits, max(decide_until, self.decided))

        keep_from = self.decided - _HISTORY
        kept = np.s_[:, keep_from - ecg.first : keep_until - ecg.first]
        self.recent = EcgBlock(keep_from, ecg.signal[kept].copy(), ecg.flags[kept].copy())
        self.odds = logits[kept].copy()
        return annotations

    def _score(self, ecg: EcgBlock, envelope: Float32s, logits: Float32s, until: int) -> None:
        """Find the new candidates of each lead, and write their logits into `logits`."""
        first = self.scored - ecg.first
        stop = until - ecg.first
        for lead in range(len(logits)):
            candidates = qrs_classifier.find_candidates(envelope[lead], ecg.flags[lead], first, stop)
            logits[lead][candidates] = qrs_classifier.score_candidates(
                ecg.signal[lead], envelope[lead], candidates, ecg.first, self.memories[lead]
            )
        self.scored = until

    def _decide(self, ecg: EcgBlock, envelope: Float32s, logits: Float32s, until: int) -> Annotations:
        """Select, time and grade the beats up to a grid index."""
        first = self.decided - ecg.first
        stop = until - ecg.first
        look_ahead_stop = min(stop + qrs_selection.LOOK_AHEAD, self.scored - ecg.first)
        candidates, fused_logits = qrs_selection.fuse_leads(logits, ecg.flags, first, look_ahead_stop)
        selected = qrs_selection.select_beats(candidates + ecg.first, fused_logits, until, self.rhythm).nonzero()[0]
        beats = candidates[selected]
        offsets, errors = fiducial.time_beats(ecg.signal, envelope, ecg.flags, beats, self.templates)
        is_paced = pacing.find_paced_beats(ecg.signal, ecg.flags, beats)
        annotations = quality.annotate_beats(beats + ecg.first, fused_logits[selected], offsets, errors, is_paced)
        self.decided = until
        return quality.grade_signal(
            envelope, ecg.flags, ecg.first, first, stop, beats, annotations, self.heights, self.record
        )

    def _add_new_leads(self) -> None:
        """Insert a row into each array for every lead that has just appeared."""
        for row, name in enumerate(self.leads.names):
            if name not in self.names:
                self.names.insert(row, name)
                missing = EcgBlock.missing(0, 1, self.odds.shape[1])
                signal = np.insert(self.recent.signal, row, missing.signal, axis=0)
                flags = np.insert(self.recent.flags, row, missing.flags, axis=0)
                self.recent = EcgBlock(self.recent.first, signal, flags)
                self.odds = np.insert(self.odds, row, qrs_selection.NO_CANDIDATE, axis=0)
                self.memories = np.insert(self.memories, row, qrs_classifier.new_template_bank(), axis=0)
                self.templates = np.insert(self.templates, row, fiducial.new_template(), axis=0)
                self.heights = np.insert(self.heights, row, 0)

    def _skip_gap(self, samples: int) -> None:
        """Jump forward in a long gap. All of `recent` is missing, so it can stand for any later part of the gap."""
        self.recent = EcgBlock(self.recent.first + samples, self.recent.signal, self.recent.flags)
        self.scored += samples
        self.decided += samples

    def _output(self, tables: list[Annotations]) -> DetectorOutput:
        """Concatenate the tables, and convert their times from the grid's origin to signal time."""
        annotations = concatenate_annotations(tables)
        origin_us = self.leads.origin_us
        if origin_us is None:
            return DetectorOutput(annotations, None)
        annotations[:, TIME_US] += origin_us
        until_us = origin_us + max(self.decided - fiducial.MARGIN, 0) * GRID_PERIOD_US
        return DetectorOutput(annotations, until_us)
