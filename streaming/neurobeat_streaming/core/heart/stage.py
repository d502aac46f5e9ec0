"""The heart stage of one stay: ECG or beat times in, beats and windows out."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from neurobeat_streaming.core.channels import is_ecg
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Chunk, Samples
from neurobeat_streaming.core.heart.detector import Detector
from neurobeat_streaming.core.heart.events import REASONS, Beats, HeartOutput, HeartStatus
from neurobeat_streaming.core.heart.marks import Decided
from neurobeat_streaming.core.heart.repair import RR_MS, Repairer
from neurobeat_streaming.core.heart.segmenter import Segmenter, modelled_column
from neurobeat_streaming.core.heart.settings import HeartSettings
from neurobeat_streaming.core.heart.sources import Sources
from neurobeat_streaming.core.heart.usage import Usage
from neurobeat_streaming.core.saving import saved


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
