"""Drives the signal code through a recording."""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from neurobeat_service.analysis.beat_log import BeatLog
from neurobeat_service.analysis.fitters import Fitters
from neurobeat_service.analysis.mean_log import MeanLog
from neurobeat_service.settings import Settings
from neurobeat_service.thinning import TrendTable
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.alerts.hrv import HrvAlerts
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.findings import Findings
from neurobeat_streaming.core.fitting import WindowFit, unfitted
from neurobeat_streaming.core.heart import STATUSES, Beats, Heart, HeartSettings
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.readers import Recording


@dataclass
class Analysis:
    """All that a recording gave."""

    heart: Heart
    limits: Thresholds
    engine: str = "numba"
    beats: BeatLog = field(default_factory=BeatLog)
    hrv: HrvAlerts = field(default_factory=HrvAlerts)
    beat_counts: Counter[str] = field(default_factory=Counter)
    windows: list[WindowFit] = field(default_factory=list)
    means: MeanLog = field(default_factory=MeanLog)
    alerts_by_name: dict[tuple[int, str, str], Alert] = field(default_factory=dict)

    @property
    def alerts(self) -> list[Alert]:
        return [self.alerts_by_name[name] for name in sorted(self.alerts_by_name)]

    @property
    def trends(self) -> TrendTable:
        return self.means.table()

    def add(self, findings: Findings) -> None:
        for beats in findings.beats:
            self.beats.add(beats)
            counts = np.bincount(beats.status, minlength=len(STATUSES)).tolist()
            self.beat_counts.update(dict(zip(STATUSES, counts, strict=True)))
        self.means.add(findings.means)
        self._add_alerts(findings.alerts + self.hrv.push_means(findings.means, self.limits))

    def add_fits(self, fits: Iterable[WindowFit]) -> None:
        for fit in fits:
            self.windows.append(fit)
            self._add_alerts(self.hrv.push_fit(fit, self.limits))

    def _add_alerts(self, alerts: list[Alert]) -> None:
        self.alerts_by_name |= {(alert.raised_us, alert.kind, alert.channel or ""): alert for alert in alerts}


def analyze(
    recording: Recording,
    settings: Settings,
    on_beats: Callable[[Beats], object] = lambda beats: None,
    progress: Callable[[float], object] = lambda seconds: None,
    cores: int | None = None,
    fit: bool = True,
    heart: HeartSettings | None = None,
) -> Analysis:
    """`progress` is told the seconds of the recording read so far. Fits use every core, or that many.

    Without `fit`, each window has only its span and a reason: why it is withheld, or else `not_fitted`.
    """
    monitor = BedMonitor(Heart(settings=heart or HeartSettings(repair_rule=settings.repair_rule)))
    analysis = Analysis(monitor.heart, Thresholds(**settings.thresholds), settings.engine)

    def take(findings: Findings) -> None:
        analysis.add(findings)
        for beats in findings.beats:
            on_beats(beats)
        if fit:
            analysis.add_fits(fitters.push(findings.windows))
        else:
            analysis.windows += [unfitted(window, window.withheld or "not_fitted") for window in findings.windows]

    with closing(Fitters(settings.engine, cores)) as fitters:
        for batch in recording.batches():
            take(monitor.push(batch, analysis.limits))
            progress((max(chunk.end_us for chunk in batch) - recording.start_us) / SECOND_US)
        take(monitor.finish(analysis.limits))
        analysis.add_fits(fitters.finish())
    return analysis
