"""A window's measures in a fifth of the memory of a dict, since ten days have 17,000 windows.

Fits windows on every core, and returns the results in order.

A recording's beats, at about 9 bytes each.

A recording's 10 s means, at 16 bytes each.

Drives the signal code through a recording.

An analysed recording as the subject of studies.
"""

import math
from array import array
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, get_type_hints

import numpy as np

from neurobeat_models import Measures, warm_up
from neurobeat_service.export.tables import USUAL_CHANNELS
from neurobeat_service.processes import core_count, process_pool
from neurobeat_service.research.events import Event, kind_of
from neurobeat_service.research.patient import PatientData
from neurobeat_service.settings import Settings
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.alerts.hrv import HrvAlerts
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.heart import STATUSES, Beats, Heart, HeartSettings, Window
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.trends.grid import Mean
from neurobeat_streaming.core.window_fit import MEASURES, Measure, WindowFit, fit_window, unfitted
from neurobeat_streaming.readers import Recording

_FLOATS = {name: place for place, name in enumerate(n for n, kind in get_type_hints(Measures).items() if kind is float)}
_OTHERS = {name: place for place, name in enumerate(n for n in MEASURES if n not in _FLOATS)}


def packed(fit: WindowFit) -> WindowFit:
    return fit if fit.reason else replace(fit, measures=_Packed(fit.measures))


class _Packed(Mapping[str, Measure]):
    __slots__ = ("_floats", "_others")

    def __init__(self, measures: Mapping[str, Any]) -> None:
        self._floats = array("d", [math.nan if measures[name] is None else measures[name] for name in _FLOATS])
        self._others: tuple[Measure, ...] = tuple(measures[name] for name in _OTHERS)

    def __getitem__(self, name: str) -> Measure:
        if name in _OTHERS:
            return self._others[_OTHERS[name]]
        return None if math.isnan(value := self._floats[_FLOATS[name]]) else value

    def __iter__(self) -> Iterator[str]:
        return iter(MEASURES)

    def __len__(self) -> int:
        return len(MEASURES)


_WINDOWS_A_TASK = 16
# Each holds its windows' intervals, so the reader must not run far ahead of the fits.
_WAITING_TASKS_A_CORE = 6


class Fitters:
    """Processes, started at the first full task. Threads would queue for the interpreter's lock."""

    def __init__(self, engine: str, cores: int | None = None) -> None:
        self._engine, self._cores = engine, cores or core_count()
        self._pool: ProcessPoolExecutor | None = None
        self._unsent: list[Window] = []
        self._tasks: deque[Future[list[WindowFit]]] = deque()

    def push(self, windows: list[Window]) -> Iterator[WindowFit]:
        if self._cores == 1:
            yield from _fit_all(windows, self._engine)
            return
        self._unsent += windows
        while len(self._unsent) >= _WINDOWS_A_TASK:
            task, self._unsent = self._unsent[:_WINDOWS_A_TASK], self._unsent[_WINDOWS_A_TASK:]
            self._tasks.append(self._started().submit(_fit_all, task, self._engine))
        while len(self._tasks) > _WAITING_TASKS_A_CORE * self._cores:
            yield from self._tasks.popleft().result()

    def finish(self) -> Iterator[WindowFit]:
        last = _fit_all(self._unsent, self._engine)
        while self._tasks:
            yield from self._tasks.popleft().result()
        yield from last

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def _started(self) -> ProcessPoolExecutor:
        if self._pool is None:
            # Here, so that the kernels compile once and a fork inherits them.
            warm_up()
            self._pool = process_pool(self._cores)
        return self._pool


def _fit_all(windows: list[Window], engine: str) -> list[WindowFit]:
    return [packed(fit_window(window, engine)) for window in windows]


class BeatLog:
    """Intervals are kept only where they are not the time since the beat before."""

    def __init__(self) -> None:
        self._times_us, self._status = array("q", [-(2**62)]), array("B", [0])
        self._odd_rows, self._odd_rr_ms, self._odd_modelled_ms = array("q"), array("d"), array("d")

    def add(self, beats: Beats) -> None:
        measured_ms = np.diff(beats.times_us, prepend=self._times_us[-1]) / 1000
        odd = np.flatnonzero((beats.rr_ms != measured_ms) | (beats.modelled_ms != measured_ms))
        self._odd_rows.frombytes((odd + len(self._times_us)).tobytes())
        self._odd_rr_ms.frombytes(beats.rr_ms[odd].tobytes())
        self._odd_modelled_ms.frombytes(beats.modelled_ms[odd].tobytes())
        self._times_us.frombytes(beats.times_us.tobytes())
        self._status.frombytes(beats.status.tobytes())

    def between(self, start_us: int, end_us: int) -> Beats:
        """Both ends count."""
        first, stop = 1 + np.searchsorted(np.asarray(self._times_us)[1:], [start_us, max(end_us + 1, start_us)])
        edges_us = np.asarray(self._times_us[first - 1 : stop])
        rr_ms, modelled_ms = np.diff([edges_us, edges_us]) / 1000
        odd = slice(*np.searchsorted(self._odd_rows, [first, stop]))
        rows = np.asarray(self._odd_rows[odd]) - first
        rr_ms[rows], modelled_ms[rows] = self._odd_rr_ms[odd], self._odd_modelled_ms[odd]
        return Beats(edges_us[1:], rr_ms, np.asarray(self._status[first:stop]), modelled_ms)


class MeanLog:
    def __init__(self) -> None:
        self._channels = dict.fromkeys(USUAL_CHANNELS)
        self._times_us: dict[tuple[str, bool], array[int]] = defaultdict(lambda: array("q"))
        self._values: dict[tuple[str, bool], array[float]] = defaultdict(lambda: array("d"))

    def add(self, means: Iterable[Mean]) -> None:
        for mean in means:
            self._channels[mean.channel] = None
            self._times_us[mean.channel, mean.supplied].append(mean.end_us)
            self._values[mean.channel, mean.supplied].append(mean.value)

    def table(self) -> TrendTable:
        """Where a time comes twice, the last supplied value stands, or else the first computed one."""
        times_us, values = self._times_us, self._values
        return TrendTable.of(
            {
                name: (
                    times_us[name, False][::-1] + times_us[name, True],
                    values[name, False][::-1] + values[name, True],
                )
                for name in self._channels
            }
        )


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

    def add(self, findings: MonitorOutput) -> None:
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

    def take(findings: MonitorOutput) -> None:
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


def subject_of_recording(recording: Recording, analysis: "Analysis", events: Sequence[Event] = ()) -> PatientData:
    """`events` join those that the files mark, and replace one of the same kind and time."""
    marked = [
        Event(f"mark-{number}", kind_of(mark.name), mark.start_us, mark.end_us or mark.start_us, mark.name)
        for number, mark in enumerate(recording.marks, 1)
    ]
    distinct = {(event.start_us, event.kind): event for event in (*marked, *events)}
    return PatientData(
        start_us=recording.start_us,
        has_clock=recording.has_clock,
        beats=analysis.beats.between,
        means=analysis.trends,
        windows=analysis.windows,
        events=[distinct[key] for key in sorted(distinct)],
        heart=analysis.heart.settings,
        engine=analysis.engine,
    )
