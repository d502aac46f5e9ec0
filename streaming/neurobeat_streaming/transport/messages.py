"""What the streams carry after the monitor."""

from dataclasses import dataclass

from neurobeat_streaming.core.fitting import WindowFit
from neurobeat_streaming.core.heart.events import HeartStatus, Window
from neurobeat_streaming.core.monitor import Findings
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.stays.stay import Stay


@saved
@dataclass(frozen=True)
class Observed:
    """From monitor to recorder. The windows among the findings go to the fitters instead."""

    stay: Stay
    status: HeartStatus
    findings: Findings


@saved
@dataclass(frozen=True)
class Job:
    stay: Stay
    window: Window


@saved
@dataclass(frozen=True)
class Fitted:
    stay: Stay
    fit: WindowFit


Result = Observed | Fitted
