"""A stay's time in one bed, and the data that it has taken there."""

from dataclasses import dataclass, field, replace

from neurobeat_streaming.core.chunks import Chunk
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.stays.coverage import Coverage, Tally
from neurobeat_streaming.core.stays.stay import Stay, StayConflictError

EVER_US = 2**62


@saved(name="Occupancy")
@dataclass
class Occupancy:
    stay: Stay
    from_us: int
    until_us: int = EVER_US
    coverage: Coverage = field(default_factory=Coverage)

    @property
    def is_open(self) -> bool:
        return self.until_us == EVER_US

    def take(self, chunk: Chunk, simulated: bool) -> tuple[Chunk, Tally]:
        """Return what is new, to which the stay then reaches."""
        fresh, tally = self.coverage.take(chunk)
        stay = self.stay
        if not tally.accepted:
            return fresh, tally
        if stay.latest_us is not None and stay.simulated != simulated:
            kind = "simulated" if stay.simulated else "real"
            raise StayConflictError(f"Bed {stay.bed} holds {kind} data, and the two never mix. Use another bed.")
        end_us = fresh.reached_us
        latest_us = end_us if stay.latest_us is None else max(end_us, stay.latest_us)
        self.stay = replace(stay, start_us=min(stay.start_us, fresh.start_us), latest_us=latest_us, simulated=simulated)
        return fresh, tally
