"""What a bed has already received, and so what in a post is new and which stay it belongs to."""

import hashlib
from dataclasses import dataclass, field, replace

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Chunk
from neurobeat_streaming.core.saving import saved

BED_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"
SILENCE_US = 3600 * SECOND_US
# A new stay's channels may start this much before the first that we hear of.
CHANNEL_LEAD_US = 60 * SECOND_US
SAME_BEAT_US = 20_000
MOST_CHANNELS = 64
MOST_SPANS = 32


class StayConflictError(ValueError):
    """The data cannot join the bed's stay."""


@saved
@dataclass(frozen=True)
class Stay:
    id: str
    bed: str
    start_us: int
    latest_us: int
    provisional: bool
    simulated: bool


@saved
@dataclass
class Delivery:
    """New data of one stay."""

    stay: Stay
    chunks: list[Chunk]
    final: bool = False


@dataclass(frozen=True)
class Tally:
    """What became of a chunk's values. A late one was never seen, but its channel has already moved past it."""

    accepted: int
    duplicate: int
    late: int


@saved
@dataclass
class Ledger:
    """`spans_us` holds each channel's latest unbroken stretches. Nothing before `opens_us` is this stay's."""

    bed: str
    stay: Stay | None = None
    opens_us: int | None = None
    spans_us: dict[str, list[list[int]]] = field(default_factory=dict)

    def enter(self, chunks: list[Chunk], *, simulated: bool, final: bool) -> tuple[list[Delivery], list[Tally]]:
        """Return what is new, by stay, and a tally for each chunk in the order given."""
        deliveries: dict[str, Delivery] = {}
        tallies = {}
        for index in sorted(range(len(chunks)), key=lambda index: chunks[index].start_us):
            chunk = self._aligned(chunks[index])
            tallies[index] = tally = self._tally(chunk)
            if tally.accepted:
                fresh = chunk.cut(len(chunk) - tally.accepted)
                stay = self._record(fresh, simulated)
                delivery = deliveries.setdefault(stay.id, Delivery(stay, []))
                delivery.stay = stay
                delivery.chunks.append(fresh)
        if final and self.stay:
            deliveries.setdefault(self.stay.id, Delivery(self.stay, [])).final = True
        return list(deliveries.values()), [tallies[index] for index in range(len(chunks))]

    def _aligned(self, chunk: Chunk) -> Chunk:
        """Intervals start from a beat that we have. A rounded stamp on it must not change the first of them."""
        if not isinstance(chunk, BeatTimes) or chunk.channel not in self.spans_us:
            return chunk
        errors_us = chunk.times_us - (self.spans_us[chunk.channel][-1][1] - 1)
        error_us = errors_us[np.abs(errors_us).argmin()]
        return BeatTimes(chunk.times_us - error_us) if abs(error_us) <= SAME_BEAT_US else chunk

    def _tally(self, chunk: Chunk) -> Tally:
        spans_us = self.spans_us.get(chunk.channel, [])
        passed_us = [end_us for _, end_us in spans_us[-1:]] + ([] if self.opens_us is None else [self.opens_us])
        passed = chunk.count_before(max(passed_us)) if passed_us else 0
        duplicate = sum(chunk.count_before(end_us) - chunk.count_before(start_us) for start_us, end_us in spans_us)
        return Tally(len(chunk) - passed, min(duplicate, passed), max(passed - duplicate, 0))

    def _record(self, chunk: Chunk, simulated: bool) -> Stay:
        stay = self._stay_for(chunk, simulated)
        self.stay = replace(
            stay, start_us=min(stay.start_us, chunk.start_us), latest_us=max(stay.latest_us, chunk.end_us)
        )
        if chunk.channel not in self.spans_us and len(self.spans_us) >= MOST_CHANNELS:
            raise StayConflictError(f"Bed {self.bed} has {MOST_CHANNELS} channels, the most that a stay can have.")
        spans_us = self.spans_us.setdefault(chunk.channel, [])
        if spans_us and chunk.start_us - spans_us[-1][1] <= _longest_step_us(chunk):
            spans_us[-1][1] = chunk.end_us
        else:
            spans_us[:] = [*spans_us[1 - MOST_SPANS :], [chunk.start_us, chunk.end_us]]
        return self.stay

    def _stay_for(self, chunk: Chunk, simulated: bool) -> Stay:
        if self.stay and chunk.start_us - self.stay.latest_us < SILENCE_US:
            if self.stay.simulated != simulated:
                kind = "simulated" if self.stay.simulated else "real"
                raise StayConflictError(f"Bed {self.bed} holds {kind} data, and the two never mix. Use another bed.")
            return self.stay
        if self.stay:
            self.opens_us = chunk.start_us - CHANNEL_LEAD_US
            self.spans_us = {}
        # Derived, not random: the same data sent to an emptied Redis finds its stay in the store again.
        stay_id = hashlib.sha256(f"{self.bed} {chunk.start_us} {simulated}".encode()).hexdigest()[:16]
        return Stay(stay_id, self.bed, chunk.start_us, chunk.end_us, self.stay is not None, simulated)


def _longest_step_us(chunk: Chunk) -> float:
    """How long after a span's end a chunk may start and still continue it."""
    return 3 * SECOND_US if isinstance(chunk, BeatTimes) else SECOND_US / chunk.rate_hz / 2
