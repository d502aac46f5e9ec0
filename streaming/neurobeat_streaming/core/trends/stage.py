"""All of a bed's trends."""

from dataclasses import dataclass, field

from neurobeat_streaming.core.chunks import Samples
from neurobeat_streaming.core.heart.events import HeartOutput
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.trends.computed import HeartRate, Perfusion
from neurobeat_streaming.core.trends.grid import Closed, Mean, TrendOutput
from neurobeat_streaming.core.trends.means import ChannelMeans
from neurobeat_streaming.core.trends.preferred import Preferred


@saved
@dataclass
class Trends:
    """Takes every channel but the ECG, and the beats. Each channel's means come out in time order."""

    channels: dict[str, ChannelMeans] = field(default_factory=dict)
    heart_rate: HeartRate = field(default_factory=HeartRate)
    perfusion: Perfusion = field(default_factory=Perfusion)
    hr: Preferred = field(default_factory=lambda: Preferred("hr"))
    cpp: Preferred = field(default_factory=lambda: Preferred("cpp"))

    def push(self, chunks: list[Samples], heart: HeartOutput) -> TrendOutput:
        for chunk in chunks:
            if chunk.channel not in self.channels:
                self.channels[chunk.channel] = ChannelMeans(chunk.channel)
        closed = {
            name: means.push([chunk for chunk in chunks if chunk.channel == name])
            for name, means in self.channels.items()
        }
        return TrendOutput(self._combine(closed, self.heart_rate.push(heart)))

    def finish(self, heart: HeartOutput) -> TrendOutput:
        closed = {name: means.finish() for name, means in self.channels.items()}
        means = self._combine(closed, self.heart_rate.finish(heart))
        return TrendOutput([*means, *self.hr.finish(), *self.cpp.finish()])

    def _combine(self, closed: dict[str, Closed], heart_rate: Closed) -> list[Mean]:
        perfusion = self.perfusion.push(closed.get("abp", Closed()), closed.get("icp", Closed()))
        hr = self.hr.push(closed.pop("hr", Closed()), heart_rate)
        cpp = self.cpp.push(closed.pop("cpp", Closed()), perfusion)
        measured = [Mean(name, *step, supplied=True) for name, steps in closed.items() for step in steps.values.items()]
        return [*measured, *hr, *cpp]
