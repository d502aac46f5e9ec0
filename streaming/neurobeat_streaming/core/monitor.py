"""The signal path of one stay: heart, then trends, then alerts. The live service and `analyze` both drive it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from neurobeat_streaming.core.alerts.levels import LevelAlerts
from neurobeat_streaming.core.alerts.technical import SignalAlerts
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS, Thresholds
from neurobeat_streaming.core.channels import is_ecg
from neurobeat_streaming.core.chunks import Chunk, Samples
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart import Heart
from neurobeat_streaming.core.heart.types import HeartOutput
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.trends.grid import TrendOutput
from neurobeat_streaming.core.trends.stage import Trends


@saved(name="BedMonitor")
@dataclass
class BedMonitor:
    """All signal processing for one stay. Its fields are its whole state, so it can be saved and restored."""

    heart: Heart = field(default_factory=Heart)
    trends: Trends = field(default_factory=Trends)
    levels: LevelAlerts = field(default_factory=LevelAlerts)
    signals: SignalAlerts = field(default_factory=SignalAlerts)

    def push(self, chunks: Sequence[Chunk], thresholds: Thresholds = DEFAULT_THRESHOLDS) -> MonitorOutput:
        """Process new input, and return what it gave. How the input is cut into chunks changes no result."""
        heart = self.heart.push(chunks)
        others = [chunk for chunk in chunks if isinstance(chunk, Samples) and not is_ecg(chunk.channel)]
        return self._check_alerts(chunks, heart, self.trends.push(others, heart), thresholds)

    def finish(self, thresholds: Thresholds = DEFAULT_THRESHOLDS) -> MonitorOutput:
        """Flush what was waiting for more input. Active alerts stay active, and more input may still follow."""
        heart = self.heart.finish()
        output = self._check_alerts([], heart, self.trends.finish(heart), thresholds)
        output.alerts += self.signals.finish(thresholds)
        return output

    def _check_alerts(
        self, chunks: Sequence[Chunk], heart: HeartOutput, trends: TrendOutput, thresholds: Thresholds
    ) -> MonitorOutput:
        alerts = self.levels.push(trends.means, thresholds)
        alerts += self.signals.push(chunks, heart, trends, thresholds)
        beats = [heart.beats] if len(heart.beats.times_us) else []
        return MonitorOutput(beats, list(heart.windows), trends.means, alerts)
