"""The whole signal path of one stay. The live service and `analyze` both drive this."""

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
    heart: Heart = field(default_factory=Heart)
    trends: Trends = field(default_factory=Trends)
    levels: LevelAlerts = field(default_factory=LevelAlerts)
    signals: SignalAlerts = field(default_factory=SignalAlerts)

    def push(self, chunks: Sequence[Chunk], limits: Thresholds = DEFAULT_THRESHOLDS) -> MonitorOutput:
        heart = self.heart.push(chunks)
        others = [chunk for chunk in chunks if isinstance(chunk, Samples) and not is_ecg(chunk.channel)]
        return self._judge(chunks, heart, self.trends.push(others, heart), limits)

    def finish(self, limits: Thresholds = DEFAULT_THRESHOLDS) -> MonitorOutput:
        """The input ends here: decide what was waiting for more. Alerts stay in force, and more may follow."""
        heart = self.heart.finish()
        findings = self._judge([], heart, self.trends.finish(heart), limits)
        findings.alerts += self.signals.finish(limits)
        return findings

    def _judge(
        self, chunks: Sequence[Chunk], heart: HeartOutput, trends: TrendOutput, limits: Thresholds
    ) -> MonitorOutput:
        alerts = self.levels.push(trends.means, limits) + self.signals.push(chunks, heart, trends, limits)
        return MonitorOutput(
            [heart.beats] if len(heart.beats.times_us) else [], list(heart.windows), trends.means, alerts
        )
