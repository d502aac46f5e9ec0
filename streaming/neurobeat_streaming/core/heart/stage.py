"""The entry points of the heart stage: `Heart` for a stream, and `detect_beats` for a recording in memory."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_streaming.core.channels import check_rate, is_ecg
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Chunk, Floats, Samples
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.beat_merger import BeatMerger
from neurobeat_streaming.core.heart.detector import QrsDetector
from neurobeat_streaming.core.heart.leads import MAX_LEADS
from neurobeat_streaming.core.heart.quality import QualityTotals
from neurobeat_streaming.core.heart.rr_correction import RR_MS, RrCorrector
from neurobeat_streaming.core.heart.segmenter import Segmenter, modelled_column
from neurobeat_streaming.core.heart.types import (
    FLAGS,
    IS_BEAT,
    REASONS,
    TIME_US,
    Beats,
    DetectorOutput,
    HeartOutput,
    HeartSettings,
    HeartStatus,
    concatenate_annotations,
)

# `detect_beats` pushes this many samples at a time, so that its memory does not grow with the recording.
_CHUNK_SAMPLES = 2**17


@saved(name="Heart")
@dataclass
class Heart:
    """The heart stage of one stay, which turns ECG or supplied beat times into beats and windows.

    The output does not depend on how the input is divided into chunks, provided that the leads arrive within 5 s of
    each other.
    """

    settings: HeartSettings = field(default_factory=HeartSettings)
    detector: QrsDetector = field(default_factory=QrsDetector)
    sources: BeatMerger = field(default_factory=BeatMerger)
    usage: QualityTotals = field(default_factory=QualityTotals)
    repairer: RrCorrector = field(default_factory=RrCorrector)
    segmenter: Segmenter = field(default_factory=Segmenter)
    start_us: int | None = None  # The time of the first sample or supplied beat.
    decided_us: int | None = None  # As in `HeartOutput`.

    def push(self, chunks: Sequence[Chunk]) -> HeartOutput:
        """Process ECG leads and supplied beats, and ignore other channels. Each channel must be in order of time."""
        leads = [chunk for chunk in chunks if isinstance(chunk, Samples) and is_ecg(chunk.channel) and len(chunk)]
        supplied = [chunk for chunk in chunks if isinstance(chunk, BeatTimes)]
        if self.usage.counted_us is None and (leads or supplied):
            start_us = min([chunk.start_us for chunk in leads] + [chunk.start_us for chunk in supplied])
            self.start_us = start_us if self.start_us is None else min(start_us, self.start_us)
        detected = self.detector.push(leads)
        merged = self.sources.push(supplied, detected, final=False)
        return self._correct_and_segment(merged, final=False)

    def finish(self) -> HeartOutput:
        """Decide all pending beats without waiting for more signal. `push` may still be called afterwards."""
        detected = self.detector.finish()
        merged = self.sources.push([], detected, final=True)
        return self._correct_and_segment(merged, final=True)

    @property
    def status(self) -> HeartStatus:
        """Whether windows are being fitted and, if they are not, the reason."""
        poor_grade = "missing" if self.start_us is None else self.usage.sustained_poor_grade
        signal_reason = "noise" if poor_grade == "noisy" else poor_grade
        reason = signal_reason or self.segmenter.withheld
        if reason:
            return HeartStatus(reason, REASONS[reason])
        gap_us = (self.decided_us or 0) - self.segmenter.end_us
        collected = self.segmenter.count if gap_us <= self.settings.longest_gap_s * SECOND_US else 0
        if collected >= self.settings.shortest_window_beats:
            return HeartStatus("ok", "Windows are being fitted.")
        rhythm_reason = self.segmenter.rhythms.current_reason
        if collected and rhythm_reason:
            return HeartStatus(rhythm_reason, REASONS[rhythm_reason])
        return HeartStatus("collecting", f"Collecting beats: {collected} of {self.settings.shortest_window_beats}.")

    @property
    def usage_s(self) -> dict[str, float]:
        """The seconds of signal so far that were good, noisy, clipped, flat and missing."""
        return self.usage.seconds

    def _correct_and_segment(self, merged: DetectorOutput, final: bool) -> HeartOutput:
        self.usage.push(merged, self.start_us or 0)
        intervals = self.repairer.push(merged.annotations, final)
        windows = self.segmenter.push(intervals, self.settings) if len(intervals.times_us) else []
        if merged.until_us is not None:
            decided_us = self.repairer.decided_us(merged.until_us)
            self.decided_us = decided_us if self.decided_us is None else max(decided_us, self.decided_us)
        rr_ms = intervals.values[:, RR_MS].copy()
        modelled_ms = intervals.values[:, modelled_column(self.settings)].copy()
        beats = Beats(intervals.times_us, rr_ms, intervals.status, modelled_ms)
        return HeartOutput(beats, windows, self.decided_us)


def detect_beats(ecg: ArrayLike, rate: float) -> Floats:
    """Detect the heartbeats in an ECG, and return their times in seconds from the first sample.

    `ecg` is one lead, or samples x leads, in any unit and polarity, with NaN where it is missing. `rate` is in Hz.
    Where the signal is poor, the times are best estimates. No RR correction is done.
    """
    samples = _validate_ecg(ecg)
    rate_hz = _validate_rate(rate)
    leads = [Samples(f"ecg_{number:02}", 0, rate_hz, values) for number, values in enumerate(samples.T)]
    detector = QrsDetector()
    tables = []
    for first in range(0, len(samples), _CHUNK_SAMPLES):
        chunks = [lead.cut(first, first + _CHUNK_SAMPLES) for lead in leads]
        tables.append(detector.push(chunks).annotations)
    tables.append(detector.finish().annotations)
    annotations = concatenate_annotations(tables)
    is_beat = annotations[:, FLAGS] & IS_BEAT > 0
    return annotations[is_beat, TIME_US] / SECOND_US


def warm_up() -> None:
    """Compile every kernel of the heart stage, or load it from the cache."""
    pulses = np.exp(-(((np.arange(5000) % 200 - 100) / 3) ** 2))
    Heart().push([Samples("ecg", 0, 250.0, pulses)])


def _validate_ecg(ecg: ArrayLike) -> Floats:
    """Convert a user's ECG to an array of samples x leads, or raise `ValueError`."""
    try:
        if np.iscomplexobj(ecg):
            raise TypeError("it is complex")
        leads = np.ma.filled(np.asanyarray(ecg, np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"ecg must be an array of real numbers: {error}.") from error
    if leads.ndim == 1:
        return np.asarray(leads[:, None])
    if leads.ndim != 2 or not 1 <= leads.shape[1] <= MAX_LEADS:
        raise ValueError(f"ecg has the shape {leads.shape}. Give one lead, or samples x leads with up to {MAX_LEADS}.")
    return np.asarray(leads)


def _validate_rate(rate: object) -> float:
    if not isinstance(rate, numbers.Real):
        raise ValueError(f"rate is {rate!r}. Give the sampling rate in Hz as a number.")
    check_rate("ecg", float(rate))
    return float(rate)
