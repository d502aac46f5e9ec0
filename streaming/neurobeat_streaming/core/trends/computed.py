"""Channels that come from other channels: heart rate and CPP."""

import math
from dataclasses import dataclass, field

from neurobeat_streaming.core.heart.events import HeartOutput
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.trends.grid import MEMORY_US, STEP_S, STEP_US, Closed, step_end_us


@saved
@dataclass
class HeartRate:
    """Beats a minute over the intervals that end in a step, if they cover half of it."""

    rr_ms: dict[int, list[float]] = field(default_factory=dict)
    until_us: int | None = None

    def push(self, heart: HeartOutput) -> Closed:
        for time_us, rr_ms in zip(heart.beats.times_us.tolist(), heart.beats.rr_ms.tolist(), strict=True):
            if math.isfinite(rr_ms) and (self.until_us is None or time_us >= self.until_us):
                self.rr_ms.setdefault(step_end_us(time_us), []).append(rr_ms)
        return Closed() if heart.decided_us is None else self._close(heart.decided_us // STEP_US * STEP_US)

    def finish(self, heart: HeartOutput) -> Closed:
        closed = self.push(heart)
        full_us = [end_us for end_us, rr_ms in self.rr_ms.items() if _cover_half(rr_ms)]
        return Closed(closed.values | self._close(max(full_us)).values, self.until_us) if full_us else closed

    def _close(self, until_us: int) -> Closed:
        self.until_us = until_us if self.until_us is None else max(until_us, self.until_us)
        steps = {end_us: self.rr_ms.pop(end_us) for end_us in sorted(self.rr_ms) if end_us <= self.until_us}
        rates = {end_us: round(60_000 * len(rr) / sum(rr), 6) for end_us, rr in steps.items() if _cover_half(rr)}
        return Closed(rates, self.until_us)


def _cover_half(rr_ms: list[float]) -> bool:
    return sum(rr_ms) >= STEP_S * 1000 / 2


@saved
@dataclass
class Perfusion:
    """CPP, as arterial pressure less ICP. Each mean waits here for its partner."""

    abp: dict[int, float] = field(default_factory=dict)
    icp: dict[int, float] = field(default_factory=dict)

    def push(self, abp: Closed, icp: Closed) -> Closed:
        self.abp |= abp.values
        self.icp |= icp.values
        paired_us = sorted(self.abp.keys() & self.icp.keys())
        cpp = {end_us: round(self.abp.pop(end_us) - self.icp.pop(end_us), 6) for end_us in paired_us}
        self.abp, self.icp = _recent(self.abp, abp), _recent(self.icp, icp)
        if abp.until_us is None or icp.until_us is None:
            return Closed()
        return Closed(cpp, min(abp.until_us, icp.until_us))


def _recent(waiting: dict[int, float], channel: Closed) -> dict[int, float]:
    if not channel.values or channel.until_us is None:
        return waiting
    return {end_us: value for end_us, value in waiting.items() if end_us > channel.until_us - MEMORY_US}
