"""Chooses between a value that the feed supplies and our own."""

from dataclasses import dataclass, field

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.trends.grid import MEMORY_US, STEP_US, Closed, Mean

# A minute, and the step that the slower channel has still open.
LONGEST_WAIT_US = 60 * SECOND_US + STEP_US


@saved
@dataclass
class Preferred:
    """The supplied value where there is one, else the computed one, in time order.

    A supplied value that comes after the wait is still returned, and replaces the computed one in the store.
    """

    channel: str
    waiting: dict[int, Mean] = field(default_factory=dict)
    supplied_us: list[int] = field(default_factory=list)
    released_us: int = 0

    def push(self, supplied: Closed, computed: Closed) -> list[Mean]:
        taken_us = set(self.supplied_us) if computed.values else set()
        self._wait({end_us: value for end_us, value in computed.values.items() if end_us not in taken_us}, False)
        self._wait(supplied.values, True)
        self.supplied_us = [*self.supplied_us, *supplied.values][-(MEMORY_US // STEP_US) :]
        reached_us = [source.until_us for source in (supplied, computed) if source.until_us is not None]
        if not reached_us:
            return []
        return self._release(min(until_us for until_us in reached_us if until_us >= max(reached_us) - LONGEST_WAIT_US))

    def finish(self) -> list[Mean]:
        return self._release(max(self.waiting, default=0))

    def _wait(self, values: dict[int, float], supplied: bool) -> None:
        self.waiting |= {end_us: Mean(self.channel, end_us, value, supplied) for end_us, value in values.items()}

    def _release(self, settled_us: int) -> list[Mean]:
        means = []
        for end_us in sorted(self.waiting):
            is_next = self.waiting[end_us].supplied and end_us <= self.released_us + STEP_US
            if end_us > settled_us and not is_next:
                break
            means.append(self.waiting.pop(end_us))
            self.released_us = max(self.released_us, end_us)
        return means
