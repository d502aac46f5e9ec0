"""Takes a recording through the signal code once, and keeps what the alert rules look at."""

from dataclasses import dataclass, field

from neurobeat_models import ModelError, fit
from neurobeat_service.settings import Settings
from neurobeat_streaming.core.alerts.levels import rules
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS
from neurobeat_streaming.core.findings import Findings
from neurobeat_streaming.core.fitting import WindowFit
from neurobeat_streaming.core.heart import Heart, HeartSettings, Window
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.core.trends import Mean
from neurobeat_streaming.readers import Recording


@dataclass
class Trace:
    """`steps_us` has the end of every 10 s in which any channel had a value."""

    means: dict[str, list[Mean]] = field(default_factory=lambda: {r.channel: [] for r in rules(DEFAULT_THRESHOLDS)})
    fits: list[WindowFit] = field(default_factory=list)
    steps_us: set[int] = field(default_factory=set)

    def add(self, findings: Findings, engine: str) -> None:
        for mean in findings.means:
            self.steps_us.add(mean.end_us)
            if mean.channel in self.means:
                self.means[mean.channel].append(mean)
        self.fits += filter(None, (_valid_fit(window, engine) for window in findings.windows))


def trace_of(recording: Recording, settings: Settings) -> Trace:
    monitor, trace = BedMonitor(Heart(settings=HeartSettings(repair_rule=settings.repair_rule))), Trace()
    for batch in recording.batches():
        trace.add(monitor.push(batch), settings.engine)
    trace.add(monitor.finish(), settings.engine)
    return trace


def _valid_fit(window: Window, engine: str) -> WindowFit | None:
    """The rules use d and u + v alone, which take a quarter of the time of all the measures."""
    try:
        result = None if window.withheld else fit(window.rr_ms, engine=engine)
    except ModelError:
        return None
    if not (result and result.valid):
        return None
    measures = {"d": result.d, "u_plus_v": result.u_plus_v, "valid": True}
    return WindowFit(window.start_us, window.end_us, result.beats, int(window.repaired.sum()), None, {**measures})
