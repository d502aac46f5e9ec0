"""All of a bed's trends."""

from dataclasses import dataclass, field

from neurobeat_streaming.core.channels import unit_of
from neurobeat_streaming.core.chunks import SECOND_US, Samples
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import HeartOutput
from neurobeat_streaming.core.trends.cppopt import Cppopt
from neurobeat_streaming.core.trends.derived import Correlation, Dose, HeartRate, Perfusion, SuppliedPerfusion
from neurobeat_streaming.core.trends.grid import LONGEST_WAIT_US, WAIT_US, Closed, Mean, Preferred, TrendOutput
from neurobeat_streaming.core.trends.means import ChannelMeans, Measured

# The channels that are computed unless the feed supplies them.
UNITS: dict[str, str | None] = {
    "hr": "/min",
    "cpp": "mmHg",
    "amp": "mmHg",
    "prx": None,
    "rap": None,
    "cppopt": "mmHg",
    "icp_dose": "mmHg·h",
}


def trend_unit(channel: str) -> str | None:
    return UNITS.get(channel) or unit_of(channel)


@saved(name="Trends")
@dataclass
class Trends:
    """Takes every channel but the ECG, and the beats. Each channel's means come out in time order."""

    channels: dict[str, ChannelMeans] = field(default_factory=dict)
    preferred: dict[str, Preferred] = field(default_factory=dict)
    heart_rate: HeartRate = field(default_factory=HeartRate)
    perfusion: Perfusion = field(default_factory=Perfusion)
    supplied_perfusion: SuppliedPerfusion = field(default_factory=SuppliedPerfusion)
    prx: Correlation = field(default_factory=Correlation)
    rap: Correlation = field(default_factory=Correlation)
    cppopt: Cppopt = field(default_factory=Cppopt)
    dose: Dose = field(default_factory=Dose)

    def push(self, chunks: list[Samples], heart: HeartOutput) -> TrendOutput:
        measured: dict[str, Measured] = {}
        for chunk in chunks:
            (self.channels.get(chunk.channel) or self._open(chunk.channel)).push(chunk, measured)
        before_us = self.heart_rate.until_us
        heart_rate = self.heart_rate.push(heart)
        if not measured and heart_rate.until_us == before_us:
            return TrendOutput([])
        idle = {name: Measured(until_us=means.ticks.until_us) for name, means in self.channels.items()}
        return self._combine(idle | measured, heart_rate, self._wait_us())

    def finish(self, heart: HeartOutput) -> TrendOutput:
        measured = {name: means.finish() for name, means in self.channels.items()}
        return self._combine(measured, self.heart_rate.finish(heart), wait_us=0)

    def _open(self, channel: str) -> ChannelMeans:
        if channel in UNITS:
            self.preferred[channel] = Preferred()
        return self.channels.setdefault(channel, ChannelMeans.of(channel))

    def _wait_us(self) -> int:
        joined = (means for name, means in self.channels.items() if name in UNITS or name in ("icp", "abp"))
        slowest_hz = min((means.ticks.rate_hz for means in joined), default=1.0)
        return min(WAIT_US + round(SECOND_US / slowest_hz), LONGEST_WAIT_US) if slowest_hz < 1 else WAIT_US

    def _combine(self, measured: dict[str, Measured], heart_rate: Closed, wait_us: int) -> TrendOutput:
        icp, abp = measured.get("icp") or Measured(), measured.get("abp") or Measured()
        supplied: dict[str, Closed] = {**measured}
        supplied["cpp"] = self.supplied_perfusion.push(supplied.get("cpp") or Closed(), abp, icp, wait_us)
        means = [
            Mean(name, end_us, value, True)
            for name, closed in measured.items()
            if name not in UNITS
            for end_us, value in closed.values.items()
        ]

        def choose(name: str, computed: Closed) -> Closed:
            chosen, supplied_us = computed, set[int]()
            if name in self.preferred:
                chosen, supplied_us = self.preferred[name].push(supplied[name], computed, wait_us)
            means.extend([Mean(name, end_us, value, end_us in supplied_us) for end_us, value in chosen.values.items()])
            return chosen

        choose("hr", heart_rate)
        cpp = choose("cpp", self.perfusion.push(abp, icp))
        amp = choose("amp", Closed(icp.amplitudes, icp.until_us))
        prx = choose("prx", self.prx.push(abp, icp))
        choose("rap", self.rap.push(amp, icp))
        choose("cppopt", self.cppopt.push(cpp, prx))
        choose("icp_dose", self.dose.push(icp))
        return TrendOutput(means, {name: closed.emptied_us for name, closed in measured.items() if closed.emptied_us})
