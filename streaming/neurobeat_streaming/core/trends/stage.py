"""The entry point of the trends stage: `Trends`, which computes all 10 s means of a stay."""

from dataclasses import dataclass, field

from neurobeat_streaming.core.channels import CHANNELS, unit_of
from neurobeat_streaming.core.chunks import SECOND_US, Samples
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import HeartOutput
from neurobeat_streaming.core.trends.cppopt import Cppopt
from neurobeat_streaming.core.trends.derived import ComputedCpp, HeartRate, IcpDose, MovingCorrelation, SuppliedCpp
from neurobeat_streaming.core.trends.grid import MAX_WAIT_US, WAIT_US, EpochMeans, Mean, SourceSelector, TrendOutput
from neurobeat_streaming.core.trends.means import ChannelMeans, CleanedMeans

# The units of the channels that are computed unless the feed supplies them.
UNITS: dict[str, str | None] = {name: channel.display.unit for name, channel in CHANNELS.items() if channel.computed}


def trend_unit(channel: str) -> str | None:
    """Return the unit of a computed or measured channel, or None if it has no known unit."""
    return CHANNELS[channel].display.unit if channel in CHANNELS else unit_of(channel)


@saved(name="Trends")
@dataclass
class Trends:
    """The trends stage of one stay, which turns the beats and all channels except the ECG into 10 s means.

    The means of each channel are returned in order of time.
    """

    channels: dict[str, ChannelMeans] = field(default_factory=dict)  # For each channel that the feed has sent.
    preferred: dict[str, SourceSelector] = field(default_factory=dict)  # For those of them that can also be computed.
    heart_rate: HeartRate = field(default_factory=HeartRate)
    perfusion: ComputedCpp = field(default_factory=ComputedCpp)
    supplied_perfusion: SuppliedCpp = field(default_factory=SuppliedCpp)
    prx: MovingCorrelation = field(default_factory=MovingCorrelation)
    rap: MovingCorrelation = field(default_factory=MovingCorrelation)
    cppopt: Cppopt = field(default_factory=Cppopt)
    dose: IcpDose = field(default_factory=IcpDose)

    def push(self, chunks: list[Samples], heart: HeartOutput) -> TrendOutput:
        """Process the next samples and the heart stage's output, and return the means that they complete."""
        measured: dict[str, CleanedMeans] = {}
        for chunk in chunks:
            if chunk.channel not in self.channels:
                self._add_channel(chunk.channel)
            self.channels[chunk.channel].push(chunk, measured)
        previous_until_us = self.heart_rate.until_us
        heart_rate = self.heart_rate.push(heart)
        if not measured and heart_rate.until_us == previous_until_us:
            return TrendOutput([])
        unchanged = {name: CleanedMeans(until_us=means.ticks.until_us) for name, means in self.channels.items()}
        return self._derive(unchanged | measured, heart_rate, self._wait_us())

    def finish(self, heart: HeartOutput) -> TrendOutput:
        """Close the open epochs that have enough data, without waiting for any channel."""
        measured = {name: means.finish() for name, means in self.channels.items()}
        return self._derive(measured, self.heart_rate.finish(heart), wait_us=0)

    def _add_channel(self, channel: str) -> None:
        self.channels[channel] = ChannelMeans.for_channel(channel)
        if channel in UNITS:
            self.preferred[channel] = SourceSelector()

    def _wait_us(self) -> int:
        """Return how long supplied and computed values wait for each other. A slow numeric adds its period."""
        inputs = (means for name, means in self.channels.items() if name in UNITS or name in ("icp", "abp"))
        slowest_hz = min((means.ticks.rate_hz for means in inputs), default=1.0)
        if slowest_hz >= 1:
            return WAIT_US
        return min(WAIT_US + round(SECOND_US / slowest_hz), MAX_WAIT_US)

    def _derive(self, measured: dict[str, CleanedMeans], heart_rate: EpochMeans, wait_us: int) -> TrendOutput:
        """Compute the derived channels, and return their means after those of the measured channels."""
        icp = measured.get("icp") or CleanedMeans()
        abp = measured.get("abp") or CleanedMeans()
        supplied: dict[str, EpochMeans] = {**measured}
        supplied["cpp"] = self.supplied_perfusion.push(supplied.get("cpp") or EpochMeans(), abp, icp, wait_us)
        means = [
            Mean(name, end_us, value, supplied=True)
            for name, channel in measured.items()
            if name not in UNITS
            for end_us, value in channel.values.items()
        ]

        def publish(name: str, computed: EpochMeans) -> EpochMeans:
            """Add a channel to `means`, with supplied values in place of computed ones, and return what was added."""
            selected = computed
            supplied_us: set[int] = set()
            if name in self.preferred:
                selected, supplied_us = self.preferred[name].push(supplied[name], computed, wait_us)
            for end_us, value in selected.values.items():
                means.append(Mean(name, end_us, value, end_us in supplied_us))
            return selected

        publish("hr", heart_rate)
        cpp = publish("cpp", self.perfusion.push(abp, icp))
        amp = publish("amp", EpochMeans(icp.amplitudes, icp.until_us))
        prx = publish("prx", self.prx.push(abp, icp))
        publish("rap", self.rap.push(amp, icp))
        publish("cppopt", self.cppopt.push(cpp, prx))
        publish("icp_dose", self.dose.push(icp))
        emptied_us = {name: channel.emptied_us for name, channel in measured.items() if channel.emptied_us}
        return TrendOutput(means, emptied_us)
