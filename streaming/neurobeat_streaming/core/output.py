"""The output of a `BedMonitor`."""

from dataclasses import dataclass, field

from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import Beats, RrWindow
from neurobeat_streaming.core.trends.grid import Mean


@saved(name="Findings")
@dataclass
class MonitorOutput:
    """The beats, windows, 10 s means and alert changes that some input gave."""

    beats: list[Beats] = field(default_factory=list)
    windows: list[RrWindow] = field(default_factory=list)
    means: list[Mean] = field(default_factory=list)
    alerts: list[Alert] = field(default_factory=list)

    def extend(self, later: "MonitorOutput") -> None:
        """Append the output of later input."""
        self.beats += later.beats
        self.windows += later.windows
        self.means += later.means
        self.alerts += later.alerts
