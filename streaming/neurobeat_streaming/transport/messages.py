"""The messages on the jobs and results streams.

In each of them, `received_us` is when ingest queued the samples, by the wall clock. It is used to measure latency.
"""

from dataclasses import dataclass

from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import HeartStatus, RrWindow
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.stays.stay import Stay
from neurobeat_streaming.core.window_fit import WindowFit


@saved(name="Observed")
@dataclass(frozen=True)
class MonitorResult:
    """What a monitor made of one stay update, on its way to the recorder."""

    stay: Stay
    status: HeartStatus
    # The monitor's output without its windows, which go to the fitters.
    findings: MonitorOutput
    received_us: int = 0


@saved(name="Job")
@dataclass(frozen=True)
class FitJob:
    """A window on its way from a monitor to a fitter."""

    stay: Stay
    window: RrWindow
    received_us: int = 0


@saved(name="Fitted")
@dataclass(frozen=True)
class FitResult:
    """A window's fit on its way from a fitter to the recorder."""

    stay: Stay
    fit: WindowFit
    received_us: int = 0


ResultMessage = MonitorResult | FitResult
