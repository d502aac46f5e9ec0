"""Chooses between a value that the feed supplies and our own."""

from dataclasses import dataclass, field

from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.trends.grid import MEMORY_US, STEP_US, Closed, settled_us


@saved(name="Preferred")
@dataclass
class Preferred:
    """The supplied value where there is one, else the computed one, in time order.

    A supplied value that comes after the wait is still returned, and replaces the computed one in the store.
    """

    waiting: dict[int, float] = field(default_factory=dict)
    supplied_us: list[int] = field(default_factory=list)
    sparse_us: list[int] = field(default_factory=list)
    released_us: int | None = None

    def push(self, supplied: Closed, computed: Closed, wait_us: int) -> tuple[Closed, set[int]]:
        """Return the chosen values, and the steps at which the choice is a supplied one."""
        supplied_us, sparse_us = {*self.supplied_us, *supplied.values}, {*self.sparse_us, *supplied.sparse_us}
        self.waiting |= computed.without(supplied_us).values | supplied.values
        until_us = settled_us([supplied, computed], wait_us)
        values = {} if until_us is None else self._release(until_us, supplied_us)
        self.sparse_us = sorted(sparse_us & supplied_us & self.waiting.keys())
        self.supplied_us = self._still_needed(supplied_us, computed.until_us)
        return Closed(values, until_us, sparse_us & supplied_us & values.keys()), supplied_us

    def _release(self, until_us: int, supplied_us: set[int]) -> dict[int, float]:
        values = {}
        for end_us in sorted(self.waiting):
            is_next = end_us in supplied_us and self.released_us is not None and end_us <= self.released_us + STEP_US
            if end_us > until_us and not is_next:
                break
            values[end_us] = self.waiting.pop(end_us)
            self.released_us = end_us if self.released_us is None else max(self.released_us, end_us)
        return values

    def _still_needed(self, supplied_us: set[int], computed_us: int | None) -> list[int]:
        needed_us = (at for at in supplied_us if computed_us is None or at > computed_us or at in self.waiting)
        return sorted(needed_us)[-(MEMORY_US // STEP_US) :]
