"""The heart stage of one stay: ECG or beat times in, beats and windows out.

The detector for a recording that is all in memory.
"""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_streaming.core.channels import check_rate, is_ecg
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Chunk, Floats, Samples
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.detector import Detector, Sources
from neurobeat_streaming.core.heart.preprocess import MOST_LEADS
from neurobeat_streaming.core.heart.quality import Usage
from neurobeat_streaming.core.heart.rr_correction import RR_MS, Repairer
from neurobeat_streaming.core.heart.segmenter import Segmenter, modelled_column
from neurobeat_streaming.core.heart.types import (
    BEAT,
    REASONS,
    TIME_US,
    TRAITS,
    Beats,
    Decided,
    HeartOutput,
    HeartSettings,
    HeartStatus,
    joined,
)


@saved(name="Heart")
@dataclass
class Heart:
    """The output does not depend on how the input is cut, as long as the leads arrive within 5 s of each other."""

    settings: HeartSettings = field(default_factory=HeartSettings)
    detector: Detector = field(default_factory=Detector)
    sources: Sources = field(default_factory=Sources)
    usage: Usage = field(default_factory=Usage)
    repairer: Repairer = field(default_factory=Repairer)
    segmenter: Segmenter = field(default_factory=Segmenter)
    start_us: int | None = None
    decided_us: int | None = None

    def push(self, chunks: Sequence[Chunk]) -> HeartOutput:
        """Take ECG leads and supplied beats, each channel in time order. Other channels are passed over."""
        leads = [chunk for chunk in chunks if isinstance(chunk, Samples) and is_ecg(chunk.channel) and len(chunk)]
        supplied = [chunk for chunk in chunks if isinstance(chunk, BeatTimes)]
        if self.usage.counted_us is None and (leads or supplied):
            start_us = min([chunk.start_us for chunk in leads] + [chunk.start_us for chunk in supplied])
            self.start_us = start_us if self.start_us is None else min(start_us, self.start_us)
        return self._output(self.sources.push(supplied, self.detector.push(leads), final=False), final=False)

    def finish(self) -> HeartOutput:
        """Decide all that is pending. Pushing may go on afterwards."""
        return self._output(self.sources.push([], self.detector.finish(), final=True), final=True)

    @property
    def status(self) -> HeartStatus:
        fault = "missing" if self.start_us is None else self.usage.lasting_fault
        reason = "noise" if fault == "noisy" else fault or self.segmenter.withheld
        if reason:
            return HeartStatus(reason, REASONS[reason])
        gap_us = (self.decided_us or 0) - self.segmenter.end_us
        collected = self.segmenter.count if gap_us <= self.settings.longest_gap_s * SECOND_US else 0
        if collected >= self.settings.shortest_window_beats:
            return HeartStatus("ok", "Windows are being fitted.")
        if collected and (rhythm := self.segmenter.rhythms.present):
            return HeartStatus(rhythm, REASONS[rhythm])
        return HeartStatus("collecting", f"Collecting beats: {collected} of {self.settings.shortest_window_beats}.")

    @property
    def usage_s(self) -> dict[str, float]:
        """Seconds of signal so far that were good, noisy, clipped, flat and missing."""
        return self.usage.seconds

    def _output(self, decided: Decided, final: bool) -> HeartOutput:
        self.usage.push(decided, self.start_us or 0)
        intervals = self.repairer.push(decided.marks, final)
        windows = self.segmenter.push(intervals, self.settings) if len(intervals.times_us) else []
        if decided.until_us is not None:
            settled_us = self.repairer.settled_us(decided.until_us)
            self.decided_us = settled_us if self.decided_us is None else max(settled_us, self.decided_us)
        modelled_ms = intervals.values[:, modelled_column(self.settings)].copy()
        beats = Beats(intervals.times_us, intervals.values[:, RR_MS].copy(), intervals.status, modelled_ms)
        return HeartOutput(beats, windows, self.decided_us)


PIECE = 2**17  # samples at a time, so that memory does not grow with the recording


def detect_beats(ecg: ArrayLike, rate: float) -> Floats:
    """The times of the heartbeats, in seconds from the first sample.

    `ecg` is one lead, or samples x leads, in any unit and polarity, with NaN where it is missing. `rate` is in Hz.
    In poor signal the marks are a best guess, and no interval is repaired.
    """
    leads, rate_hz = _checked_leads(ecg), _checked_rate(rate)
    whole = [Samples(f"ecg_{number:02}", 0, rate_hz, lead) for number, lead in enumerate(leads.T)]
    detector = Detector()
    pieces = ([lead.cut(first, first + PIECE) for lead in whole] for first in range(0, len(leads), PIECE))
    marks = joined([*(detector.push(piece).marks for piece in pieces), detector.finish().marks])
    return marks[marks[:, TRAITS] & BEAT > 0, TIME_US] / SECOND_US


def warm_up() -> None:
    """Compile every kernel of the heart stage, or load it from the cache."""
    pulses = np.exp(-(((np.arange(5000) % 200 - 100) / 3) ** 2))
    Heart().push([Samples("ecg", 0, 250.0, pulses)])


def _checked_leads(ecg: ArrayLike) -> Floats:
    try:
        if np.iscomplexobj(ecg):
            raise TypeError("it is complex")
        leads = np.ma.filled(np.asanyarray(ecg, np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"ecg must be an array of real numbers: {error}.") from error
    if leads.ndim == 1:
        return np.asarray(leads[:, None])
    if leads.ndim != 2 or not 1 <= leads.shape[1] <= MOST_LEADS:
        raise ValueError(f"ecg has the shape {leads.shape}. Give one lead, or samples x leads with up to {MOST_LEADS}.")
    return np.asarray(leads)


def _checked_rate(rate: object) -> float:
    if not isinstance(rate, numbers.Real):
        raise ValueError(f"rate is {rate!r}. Give the samples a second as a number.")
    check_rate("ecg", float(rate))
    return float(rate)
