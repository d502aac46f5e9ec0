"""Ten-second means of one channel, be it a waveform or a slow numeric, after cleaning."""

from dataclasses import dataclass, field

from neurobeat_streaming.core.chunks import Samples
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.timeline import Timeline
from neurobeat_streaming.core.trends.amplitude import Amplitude
from neurobeat_streaming.core.trends.cleaning import INTACT, Cleaner, Verdict
from neurobeat_streaming.core.trends.grid import DECIMALS, STEP_S, Closed
from neurobeat_streaming.core.trends.limits import LIMITS
from neurobeat_streaming.core.trends.ticks import Steps, Ticks, is_enough

# A rate that was inferred from rounded stamps may fall a little short of one value a step.
_SPARSE_UNDER_HZ = 0.95 / STEP_S


@dataclass
class Measured(Closed):
    """`faulty` and `disturbed` have the seconds that cleaning took from a step, `damped` the means it held back."""

    emptied_us: list[int] = field(default_factory=list)
    faulty: dict[int, frozenset[int]] = field(default_factory=dict)
    disturbed: dict[int, frozenset[int]] = field(default_factory=dict)
    damped: dict[int, float] = field(default_factory=dict)
    amplitudes: dict[int, float] = field(default_factory=dict)


@saved(name="ChannelMeans")
@dataclass
class ChannelMeans:
    channel: str
    timeline: Timeline = field(default_factory=Timeline)
    ticks: Ticks = field(default_factory=Ticks)
    cleaner: Cleaner | None = None
    amplitude: Amplitude | None = None

    @classmethod
    def of(cls, channel: str) -> "ChannelMeans":
        cleaner = Cleaner(channel) if channel in LIMITS else None
        return cls(channel, cleaner=cleaner, amplitude=Amplitude() if channel == "icp" else None)

    def push(self, chunk: Samples, measured: dict[str, Measured]) -> None:
        """Enter the channel in `measured` if it has moved on to another step."""
        if not (piece := self.timeline.place(chunk)):
            return
        if self.amplitude:
            self.amplitude.add(piece)
        before_us = self.ticks.until_us
        closed = self.ticks.push(piece)
        if self.ticks.until_us != before_us:
            self._enter(closed, measured.setdefault(self.channel, Measured()))

    def finish(self) -> Measured:
        measured = Measured()
        self._enter(self.ticks.finish(), measured)
        return measured

    def _enter(self, closed: list[Steps], measured: Measured) -> None:
        measured.until_us = self.ticks.until_us
        for steps in closed:
            self._enter_means(steps, measured)
        if self.amplitude and measured.until_us is not None:
            ends_us = [end_us for steps in closed for end_us in steps.ends_us if end_us in measured.values]
            holes = {end_us: measured.disturbed.get(end_us, ()) for end_us in ends_us if end_us not in measured.faulty}
            measured.amplitudes |= self.amplitude.take(holes, measured.until_us)

    def _enter_means(self, steps: Steps, measured: Measured) -> None:
        areas, covered_s = steps.areas.sum(axis=2).tolist(), steps.covered_s.sum(axis=2).tolist()
        verdicts = self.cleaner.judge(steps) if self.cleaner else [INTACT] * len(areas)
        for step, end_us in enumerate(steps.ends_us):
            self._enter_mean(measured, end_us, areas[step], covered_s[step], verdicts[step])
            if steps.rates_hz[step] < _SPARSE_UNDER_HZ:
                measured.sparse_us.add(end_us)

    def _enter_mean(
        self, measured: Measured, end_us: int, areas: list[float], covered_s: list[float], verdict: Verdict
    ) -> None:
        if not is_enough(sum(covered_s)):
            return
        mean = _mean(areas, covered_s, verdict.faulty)
        if verdict.faulty:
            measured.faulty[end_us] = verdict.faulty
        if verdict.disturbed and (calm := _mean(areas, covered_s, verdict.disturbed)) is not None:
            mean, measured.disturbed[end_us] = calm, verdict.disturbed
        if mean is None or not self._is_in_range(mean):
            measured.faulty[end_us] = frozenset(range(STEP_S))
            measured.emptied_us.append(end_us)
        elif verdict.damped:
            measured.damped[end_us] = mean
            measured.emptied_us.append(end_us)
        else:
            measured.values[end_us] = mean

    def _is_in_range(self, mean: float) -> bool:
        return (limits := LIMITS.get(self.channel)) is None or limits.lowest <= mean <= limits.highest


def _mean(areas: list[float], covered_s: list[float], removed: frozenset[int]) -> float | None:
    if removed:
        kept = [second for second in range(STEP_S) if second not in removed]
        areas, covered_s = [areas[second] for second in kept], [covered_s[second] for second in kept]
    return round(sum(areas) / total_s, DECIMALS) if is_enough(total_s := sum(covered_s)) else None
