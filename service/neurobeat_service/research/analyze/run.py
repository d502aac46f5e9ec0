"""Offline analysis: runs a recording through the `BedMonitor`, fits its windows and collects the results."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from neurobeat_models import warm_up
from neurobeat_service.processes import core_count, process_pool
from neurobeat_service.research.analyze.buffers import BeatBuffer, MeanBuffer, pack_measures
from neurobeat_service.research.events import MarkedEvent, normalise_event_kind
from neurobeat_service.research.patient import PatientData
from neurobeat_service.settings import Settings
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.alerts.hrv import HrvAlerts
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.heart import STATUSES, Beats, Heart, HeartSettings, RrWindow
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.window_fit import WindowFit, fit_window, unfitted
from neurobeat_streaming.readers import Recording

_WINDOWS_PER_TASK = 16
# A waiting task holds its windows' intervals in memory, so the reader must not run far ahead of the fits.
_MAX_WAITING_TASKS_PER_CORE = 6


class OfflineMonitor:
    """Drives a `BedMonitor` through one recording. `analyze`, `cohort` and `evaluate` all use it."""

    def __init__(self, settings: Settings, heart: HeartSettings | None = None) -> None:
        self.heart = Heart(settings=heart or HeartSettings(repair_rule=settings.repair_rule))
        self.thresholds = Thresholds(**settings.thresholds)

    def run(
        self, recording: Recording, progress: Callable[[float], object] = lambda seconds: None
    ) -> Iterator[MonitorOutput]:
        """Yield the output for each batch, and then the final output. `progress` gets the seconds read so far."""
        monitor = BedMonitor(self.heart)
        for batch in recording.batches():
            yield monitor.push(batch, self.thresholds)
            progress((max(chunk.end_us for chunk in batch) - recording.start_us) / SECOND_US)
        yield monitor.finish(self.thresholds)


@dataclass
class Analysis:
    """The beats, means, windows and alerts of one recording."""

    heart: Heart
    thresholds: Thresholds
    engine: str = "numba"
    beats: BeatBuffer = field(default_factory=BeatBuffer)
    hrv_alerts: HrvAlerts = field(default_factory=HrvAlerts)
    beat_counts: Counter[str] = field(default_factory=Counter)  # By status.
    windows: list[WindowFit] = field(default_factory=list)
    means: MeanBuffer = field(default_factory=MeanBuffer)
    # The latest revision of each alert, by its time of raising, kind and channel.
    alerts_by_key: dict[tuple[int, str, str], Alert] = field(default_factory=dict)

    @property
    def alerts(self) -> list[Alert]:
        """The alerts in the order in which they were raised."""
        return [self.alerts_by_key[key] for key in sorted(self.alerts_by_key)]

    @property
    def trends(self) -> TrendTable:
        """The 10 s means as a table."""
        return self.means.table()

    def add_output(self, output: MonitorOutput) -> None:
        """Add the beats, means and alerts of a monitor's output. Its windows are added once they are fitted."""
        for beats in output.beats:
            self.beats.add(beats)
            counts = np.bincount(beats.status, minlength=len(STATUSES)).tolist()
            self.beat_counts.update(dict(zip(STATUSES, counts, strict=True)))
        self.means.add(output.means)
        self._add_alerts(output.alerts + self.hrv_alerts.push_means(output.means, self.thresholds))

    def add_fits(self, fits: Iterable[WindowFit]) -> None:
        """Add fitted windows, and run the HRV alert rules on them."""
        for fit in fits:
            self.windows.append(fit)
            self._add_alerts(self.hrv_alerts.push_fit(fit, self.thresholds))

    def _add_alerts(self, alerts: list[Alert]) -> None:
        self.alerts_by_key |= {(alert.raised_us, alert.kind, alert.channel or ""): alert for alert in alerts}


def analyze(
    recording: Recording,
    settings: Settings,
    on_beats: Callable[[Beats], object] = lambda beats: None,
    progress: Callable[[float], object] = lambda seconds: None,
    cores: int | None = None,
    fit: bool = True,
    heart: HeartSettings | None = None,
) -> Analysis:
    """Analyse a recording. The fits use `cores` cores, or all of them.

    If `fit` is false, each window has only its span and a reason: why it is withheld, or else `not_fitted`.
    """
    monitor = OfflineMonitor(settings, heart)
    analysis = Analysis(monitor.heart, monitor.thresholds, settings.engine)
    with closing(_ParallelFitter(settings.engine, cores)) as fitter:
        for output in monitor.run(recording, progress):
            analysis.add_output(output)
            for beats in output.beats:
                on_beats(beats)
            if fit:
                analysis.add_fits(fitter.push(output.windows))
            else:
                analysis.windows += [unfitted(window, window.withheld or "not_fitted") for window in output.windows]
        analysis.add_fits(fitter.finish())
    return analysis


def to_patient_data(recording: Recording, analysis: Analysis, events: Sequence[MarkedEvent] = ()) -> PatientData:
    """Present an analysed recording to the studies.

    `events` are added to those that the files mark, and replace any of the same kind and time.
    """
    file_events = [
        MarkedEvent(
            f"mark-{number}", normalise_event_kind(mark.name), mark.start_us, mark.end_us or mark.start_us, mark.name
        )
        for number, mark in enumerate(recording.marks, 1)
    ]
    distinct = {(event.start_us, event.kind): event for event in (*file_events, *events)}
    return PatientData(
        start_us=recording.start_us,
        has_clock=recording.has_clock,
        read_beats=analysis.beats.between,
        means=analysis.trends,
        windows=analysis.windows,
        events=[distinct[key] for key in sorted(distinct)],
        heart=analysis.heart.settings,
        engine=analysis.engine,
    )


class _ParallelFitter:
    """Fits windows in a process pool, and returns the results in order. Threads would wait for the GIL."""

    def __init__(self, engine: str, cores: int | None = None) -> None:
        self._engine = engine
        self._cores = cores or core_count()
        self._pool: ProcessPoolExecutor | None = None
        self._unsent: list[RrWindow] = []
        self._tasks: deque[Future[list[WindowFit]]] = deque()

    def push(self, windows: list[RrWindow]) -> Iterator[WindowFit]:
        """Queue windows. If too many tasks are waiting, wait for the oldest ones and yield their fits."""
        if self._cores == 1:
            yield from _fit_windows(windows, self._engine)
            return
        self._unsent += windows
        while len(self._unsent) >= _WINDOWS_PER_TASK:
            task = self._unsent[:_WINDOWS_PER_TASK]
            self._unsent = self._unsent[_WINDOWS_PER_TASK:]
            self._tasks.append(self._ensure_pool().submit(_fit_windows, task, self._engine))
        while len(self._tasks) > _MAX_WAITING_TASKS_PER_CORE * self._cores:
            yield from self._tasks.popleft().result()

    def finish(self) -> Iterator[WindowFit]:
        """Yield all remaining fits."""
        last_fits = _fit_windows(self._unsent, self._engine)
        while self._tasks:
            yield from self._tasks.popleft().result()
        yield from last_fits

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def _ensure_pool(self) -> ProcessPoolExecutor:
        """Start the pool at the first full task, so that a short recording needs none."""
        if self._pool is None:
            # The kernels compile once in this process, and each fork inherits them.
            warm_up()
            self._pool = process_pool(self._cores)
        return self._pool


def _fit_windows(windows: list[RrWindow], engine: str) -> list[WindowFit]:
    return [pack_measures(fit_window(window, engine)) for window in windows]
