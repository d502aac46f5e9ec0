"""The whole signal path of one stay. The live service and `analyze` both drive this."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from neurobeat_streaming.core.alerts.episodes import Alert, Episodes
from neurobeat_streaming.core.alerts.rules import PRESSURE_RULES
from neurobeat_streaming.core.channels import is_ecg
from neurobeat_streaming.core.chunks import Chunk, Samples
from neurobeat_streaming.core.heart import Heart
from neurobeat_streaming.core.heart.events import Beats, HeartOutput, Window
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.trends.grid import Mean
from neurobeat_streaming.core.trends.stage import Trends


@saved
@dataclass
class Findings:
    beats: list[Beats] = field(default_factory=list)
    windows: list[Window] = field(default_factory=list)
    means: list[Mean] = field(default_factory=list)
    alerts: list[Alert] = field(default_factory=list)

    def extend(self, later: "Findings") -> None:
        self.beats += later.beats
        self.windows += later.windows
        self.means += later.means
        self.alerts += later.alerts


@saved
@dataclass
class BedMonitor:
    heart: Heart = field(default_factory=Heart)
    trends: Trends = field(default_factory=Trends)
    episodes: list[Episodes] = field(default_factory=lambda: [Episodes(rule) for rule in PRESSURE_RULES])

    def push(self, chunks: Sequence[Chunk]) -> Findings:
        others = [chunk for chunk in chunks if isinstance(chunk, Samples) and not is_ecg(chunk.channel)]
        heart = self.heart.push([chunk for chunk in chunks if not isinstance(chunk, Samples) or is_ecg(chunk.channel)])
        return self._judge(heart, self.trends.push(others, heart).means)

    def finish(self) -> Findings:
        """The input ends here: decide what was waiting for more. Alerts stay in force, and more may follow."""
        heart = self.heart.finish()
        return self._judge(heart, self.trends.finish(heart).means)

    def close(self) -> Findings:
        """The stay is over, and its alerts end with its last value."""
        findings = self.finish()
        findings.alerts += [alert for episodes in self.episodes for alert in episodes.end(episodes.last_us)]
        return findings

    def _judge(self, heart: HeartOutput, means: list[Mean]) -> Findings:
        alerts = [alert for episodes in self.episodes for alert in episodes.push(means)]
        return Findings([heart.beats] if len(heart.beats.times_us) else [], list(heart.windows), means, alerts)
