"""Heart rate, from the beats."""

import math
from dataclasses import dataclass, field

from neurobeat_streaming.core.heart.events import HeartOutput
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.trends.grid import DECIMALS, STEP_S, STEP_US, Closed, step_end_us


@saved(name="HeartRate")
@dataclass
class HeartRate:
    """Beats a minute over the intervals that end in a step, if they cover half of it."""

    rr_ms: dict[int, list[float]] = field(default_factory=dict)
    until_us: int | None = None

    def push(self, heart: HeartOutput) -> Closed:
        for time_us, rr_ms in zip(heart.beats.times_us.tolist(), heart.beats.rr_ms.tolist(), strict=True):
            if math.isfinite(rr_ms) and (self.until_us is None or time_us >= self.until_us):
                self.rr_ms.setdefault(step_end_us(time_us), []).append(rr_ms)
        if heart.decided_us is None or (self.until_us is not None and heart.decided_us < self.until_us + STEP_US):
            return Closed(until_us=self.until_us)
        return self._close(heart.decided_us // STEP_US * STEP_US)

    def finish(self, heart: HeartOutput) -> Closed:
        closed = self.push(heart)
        full_us = [end_us for end_us, rr_ms in self.rr_ms.items() if _cover_half(rr_ms)]
        return Closed(closed.values | self._close(max(full_us)).values, self.until_us) if full_us else closed

    def _close(self, until_us: int) -> Closed:
        self.until_us = until_us if self.until_us is None else max(until_us, self.until_us)
        steps = {end_us: self.rr_ms.pop(end_us) for end_us in sorted(self.rr_ms) if end_us <= self.until_us}
        rates = {end_us: round(60_000 * len(rr) / sum(rr), DECIMALS) for end_us, rr in steps.items() if _cover_half(rr)}
        return Closed(rates, self.until_us)


def _cover_half(rr_ms: list[float]) -> bool:
    return sum(rr_ms) >= STEP_S * 1000 / 2
