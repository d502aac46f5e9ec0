"""What the streams carry after the monitor. `received_us` is when ingest took the samples, by the wall clock."""

from dataclasses import dataclass

from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import HeartStatus, Window
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.stays.stay import Stay
from neurobeat_streaming.core.window_fit import WindowFit


@saved(name="Observed")
@dataclass(frozen=True)
class MonitorResult:
    """From monitor to recorder. The windows among the findings go to the fitters instead."""

    stay: Stay
    status: HeartStatus
    findings: MonitorOutput
    received_us: int = 0


@saved(name="Job")
@dataclass(frozen=True)
class FitJob:
    stay: Stay
    window: Window
    received_us: int = 0


@saved(name="Fitted")
@dataclass(frozen=True)
class FitResult:
    stay: Stay
    fit: WindowFit
    received_us: int = 0


Result = MonitorResult | FitResult
