"""The ledger: a bed's recent stays, and the data that each has received.

The ledger assigns data to the stay that held the bed at its signal time, and removes duplicates.
"""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from neurobeat_streaming.core.channels import is_ecg
from neurobeat_streaming.core.chunks import HOUR_US, MAX_TIME_US, MIN_TIME_US, SECOND_US, BeatTimes, Chunk
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import MAX_LEAD_SKEW_US
from neurobeat_streaming.core.stays.stay import Stay, StayConflictError, StayUpdate

MAX_CHANNELS = 64
# After this long with no data, new data opens a provisional stay.
SILENCE_US = HOUR_US

_MAX_SPANS = 32
_SAME_BEAT_US = 20_000
_MAX_BEAT_GAP_US = 3 * SECOND_US
# After a silence, the other channels may start this much earlier than the first one that arrives.
_CHANNEL_LEAD_US = 60 * SECOND_US
# How many of a bed's stays can still take late data, including the current one.
_KEPT_STAYS = 3


@dataclass(frozen=True)
class IngestCounts:
    """How many values were accepted, were duplicates, or came too late."""

    accepted: int = 0
    duplicate: int = 0
    # Values that were never seen before, but whose channel has already moved past their time.
    late: int = 0

    def __add__(self, other: "IngestCounts") -> "IngestCounts":
        return IngestCounts(self.accepted + other.accepted, self.duplicate + other.duplicate, self.late + other.late)


@saved(name="Coverage")
@dataclass
class Coverage:
    """The times for which each channel of a stay has already received data."""

    # Each channel's latest continuous spans, as [start, end].
    spans_us: dict[str, list[list[int]]] = field(default_factory=dict)
    # The latest start of a chunk in any ECG lead.
    newest_lead_us: int | None = None

    def take(self, chunk: Chunk) -> tuple[Chunk, IngestCounts]:
        """Return the part of the chunk that is new, which may be empty, and record it as received."""
        chunk = self._aligned(chunk)
        spans_us = self.spans_us.get(chunk.channel, [])
        passed = chunk.count_before(spans_us[-1][1]) if spans_us else 0
        if is_ecg(chunk.channel) and self.newest_lead_us is not None:
            # The detector has already continued without a lead that is this far behind.
            passed = max(passed, chunk.count_before(self.newest_lead_us - MAX_LEAD_SKEW_US))
        covered = sum(chunk.count_before(end) - chunk.count_before(start) for start, end in spans_us)
        duplicate = min(covered, passed)
        fresh = chunk.cut(passed)
        if len(fresh):
            self._record(fresh)
        return fresh, IngestCounts(len(fresh), duplicate, passed - duplicate)

    def _aligned(self, chunk: Chunk) -> Chunk:
        """Align beats with the last known beat, so that a rounded time stamp cannot change the first interval."""
        if not isinstance(chunk, BeatTimes) or chunk.channel not in self.spans_us:
            return chunk
        last_beat_us = self.spans_us[chunk.channel][-1][1] - 1
        errors_us = chunk.times_us - last_beat_us
        error_us = errors_us[np.abs(errors_us).argmin()]
        return BeatTimes(chunk.times_us - error_us) if abs(error_us) <= _SAME_BEAT_US else chunk

    def _record(self, chunk: Chunk) -> None:
        if chunk.channel not in self.spans_us and len(self.spans_us) >= MAX_CHANNELS:
            raise StayConflictError(f"The stay has {MAX_CHANNELS} channels, which is the most that it can have.")
        if is_ecg(chunk.channel):
            self.newest_lead_us = max(chunk.start_us, self.newest_lead_us or chunk.start_us)
        spans_us = self.spans_us.setdefault(chunk.channel, [])
        max_gap_us = _MAX_BEAT_GAP_US if isinstance(chunk, BeatTimes) else SECOND_US / chunk.rate_hz / 2
        if spans_us and chunk.start_us - spans_us[-1][1] <= max_gap_us:
            spans_us[-1][1] = chunk.end_us
        else:
            spans_us[:] = [*spans_us[1 - _MAX_SPANS :], [chunk.start_us, chunk.end_us]]


@saved(name="Occupancy")
@dataclass
class Occupancy:
    """The time for which a stay held one bed, and the data that it received there."""

    stay: Stay
    from_us: int
    until_us: int = MAX_TIME_US
    coverage: Coverage = field(default_factory=Coverage)

    @property
    def is_open(self) -> bool:
        """Whether the stay still holds the bed."""
        return self.until_us == MAX_TIME_US

    def take(self, chunk: Chunk, simulated: bool) -> tuple[Chunk, IngestCounts]:
        """Return the part of the chunk that is new, and extend the stay to cover it."""
        fresh, counted = self.coverage.take(chunk)
        stay = self.stay
        if not counted.accepted:
            return fresh, counted
        if stay.latest_us is not None and stay.simulated != simulated:
            kind = "simulated" if stay.simulated else "real"
            raise StayConflictError(f"Bed {stay.bed} holds {kind} data, and the two never mix. Use another bed.")
        end_us = fresh.reached_us
        latest_us = end_us if stay.latest_us is None else max(end_us, stay.latest_us)
        self.stay = replace(stay, start_us=min(stay.start_us, fresh.start_us), latest_us=latest_us, simulated=simulated)
        return fresh, counted


@saved(name="Ledger")
@dataclass
class Ledger:
    """One bed's recent stays and feed state. Every `now_us` is by the wall clock, and other times are signal times."""

    bed: str
    occupancies: list[Occupancy] = field(default_factory=list)
    # When the last stay left the bed. Only later data can open a new stay.
    free_from_us: int = MIN_TIME_US
    revision: int = 0
    # The thresholds that were set for this bed.
    thresholds: dict[str, Any] = field(default_factory=dict)
    # When data last arrived, and since when it has been arriving, by the wall clock.
    received_us: int | None = None
    feeding_since_us: int | None = None
    # The latest time stamp that the feed has sent, whichever stay took it.
    newest_us: int | None = None
    # Updates for the monitor. They are sent, and the list is emptied, when the ledger is saved.
    outbox: list[StayUpdate] = field(default_factory=list)

    @property
    def stay(self) -> Stay | None:
        """The stay that holds the bed now."""
        return self.occupancies[-1].stay if self.occupancies and self.occupancies[-1].is_open else None

    def ingest(self, chunks: list[Chunk], now_us: int, *, simulated: bool, final: bool) -> list[IngestCounts]:
        """Assign chunks to stays and queue what is new. Return the counts for each chunk, in the order given."""
        order = sorted(range(len(chunks)), key=lambda index: chunks[index].start_us)
        counts = {index: self._enter(chunks[index], now_us, simulated) for index in order}
        fresh = [chunks[index] for index, counted in counts.items() if counted.accepted or counted.late]
        if fresh and self.stay:
            self.received_us = now_us
            self.feeding_since_us = self.feeding_since_us or now_us
            self.newest_us = max(self.newest_us or MIN_TIME_US, *(chunk.reached_us for chunk in fresh))
        if final and self.stay:
            self._queue_update(self.occupancies[-1]).final = True
            self.received_us = self.feeding_since_us = None
        return [counts[index] for index in range(len(chunks))]

    def flush_ended_stays(self, start_us: int, end_us: int) -> None:
        """Flush the ended stays that a complete export of this span overlaps, since no feed will continue them."""
        for occupancy in self.occupancies:
            if (
                start_us < occupancy.until_us < MAX_TIME_US
                and occupancy.from_us < end_us
                and occupancy.coverage.spans_us
            ):
                self._queue_update(occupancy).final = True

    def admit(self, time_us: int | None, now_us: int) -> Stay:
        """Start a new stay at this time, or now. Any current stay is discharged."""
        time_us = self._vacate(time_us, now_us)
        return self._open(self._new_stay(time_us, now_us, admitted=True), time_us).stay

    def admit_current(self, now_us: int) -> Stay:
        """Admit the patient whose data opened the current stay."""
        self.occupancies[-1].stay = replace(self.require_stay(), admitted=True, revision=self._next_revision(now_us))
        return self._queue_update(self.occupancies[-1]).stay

    def discharge(self, time_us: int | None, now_us: int) -> Stay:
        """End the current stay at this time, or now."""
        self.require_stay()
        time_us = self._boundary_us(time_us, now_us)
        return self._close(time_us, time_us, now_us)

    def move_in(self, source: "Ledger", state: bytes | None, now_us: int) -> Stay:
        """Take over the stay of another bed, with its monitor's checkpoint. Call `move_out` on that bed afterwards."""
        stay = source.require_stay()
        if self.stay and self.stay.id == stay.id:
            return self.stay
        time_us = self._vacate(None, max(now_us, stay.latest_us or now_us))
        self.occupancies = [occupancy for occupancy in self.occupancies if occupancy.stay.id != stay.id]
        self.revision = max(self.revision, source.revision)
        self.thresholds = source.thresholds
        occupancy = self._open(replace(stay, bed=self.bed, revision=self._next_revision(now_us)), time_us)
        self._queue_update(occupancy).carried = state
        # So that a new bed that never sends counts as stalled.
        self.received_us = source.received_us
        return occupancy.stay

    def move_out(self, stay_id: str, now_us: int) -> None:
        """Free the bed after its stay has moved to another."""
        # The revision is not raised here, so that the new bed's copy wins in the store.
        if self.stay and self.stay.id == stay_id:
            occupancy = self.occupancies[-1]
            occupancy.until_us = self.free_from_us = self._boundary_us(None, now_us)
            occupancy.stay = replace(occupancy.stay, moved_on=True, thresholds=self.thresholds)
            self._reset_bed()

    def restore_thresholds(self, stay_id: str) -> None:
        """Bring back the earlier stay's thresholds, once a provisional stay is known to be the same patient."""
        if self.stay and self.stay.id == stay_id:
            earlier = [item.stay.thresholds for item in self.occupancies if item.stay.id == self.stay.follows]
            self.thresholds = (earlier[0] if earlier else {}) | self.thresholds

    def forget(self, stay_ids: list[str]) -> None:
        """Remove these stays, and tell their monitors to delete their state."""
        for occupancy in [occupancy for occupancy in self.occupancies if occupancy.stay.id in stay_ids]:
            self.occupancies.remove(occupancy)
            self.outbox.append(StayUpdate(occupancy.stay, forget=True))

    def require_stay(self) -> Stay:
        """The current stay. Raises `StayConflictError` if the bed is empty."""
        if self.stay is None:
            raise StayConflictError(f"Bed {self.bed} is empty.")
        return self.stay

    def _enter(self, chunk: Chunk, now_us: int, simulated: bool) -> IngestCounts:
        if self._follows_silence(chunk):
            from_us = chunk.start_us - _CHANNEL_LEAD_US
            ended = self._close(from_us, self.require_stay().latest_us or from_us, now_us)
            self._open(self._new_stay(chunk.start_us, now_us, follows=ended.id), from_us)
        elif self.stay is None and (first := chunk.count_before(self.free_from_us)) < len(chunk):
            start_us = chunk.cut(first).start_us
            # Data from further back may belong to another patient.
            self._open(self._new_stay(start_us, now_us), max(self.free_from_us, start_us - SILENCE_US))
        counted = IngestCounts()
        for occupancy in self.occupancies:
            part = chunk.cut(chunk.count_before(occupancy.from_us), chunk.count_before(occupancy.until_us))
            if len(part):
                counted += self._take(occupancy, part, simulated)
        return counted + IngestCounts(late=len(chunk) - counted.accepted - counted.duplicate - counted.late)

    def _follows_silence(self, chunk: Chunk) -> bool:
        if self.stay is None or self.stay.latest_us is None:
            return False
        return chunk.start_us - max(self.stay.latest_us, self.occupancies[-1].from_us) >= SILENCE_US

    def _take(self, occupancy: Occupancy, chunk: Chunk, simulated: bool) -> IngestCounts:
        fresh, counted = occupancy.take(chunk, simulated)
        if counted.accepted:
            self._queue_update(occupancy).chunks.append(fresh)
        return counted

    def _vacate(self, time_us: int | None, now_us: int) -> int:
        """Discharge any current stay, and return the time from which the bed is free."""
        time_us = self._boundary_us(time_us, now_us)
        if self.stay:
            self.discharge(time_us, now_us)
        return time_us

    def _boundary_us(self, time_us: int | None, now_us: int) -> int:
        """The time at which one stay may end and the next begin. It cannot lie before data that was received."""
        stay = self.stay
        earliest_us = max(self.occupancies[-1].from_us, stay.latest_us or stay.start_us) if stay else self.free_from_us
        if time_us is not None and time_us < earliest_us:
            raise StayConflictError(f"Bed {self.bed} has data or a stay after that time. Give a later time, or none.")
        return max(now_us, earliest_us) if time_us is None else time_us

    def _new_stay(self, start_us: int, now_us: int, *, admitted: bool = False, follows: str | None = None) -> Stay:
        revision = self._next_revision(now_us)
        stay_id = hashlib.sha256(f"{self.bed} {revision}".encode()).hexdigest()[:16]
        return Stay(stay_id, self.bed, revision, start_us, admitted=admitted, follows=follows)

    def _open(self, stay: Stay, from_us: int) -> Occupancy:
        self.forget([occupancy.stay.id for occupancy in self.occupancies[: 1 - _KEPT_STAYS]])
        self.occupancies.append(Occupancy(stay, from_us))
        self._queue_update(self.occupancies[-1])
        return self.occupancies[-1]

    def _close(self, until_us: int, ended_us: int, now_us: int) -> Stay:
        occupancy = self.occupancies[-1]
        occupancy.stay = replace(
            occupancy.stay, ended_us=ended_us, revision=self._next_revision(now_us), thresholds=self.thresholds
        )
        occupancy.until_us = self.free_from_us = until_us
        self._queue_update(occupancy).final = True
        self._reset_bed()
        return occupancy.stay

    def _reset_bed(self) -> None:
        self.thresholds = {}
        self.received_us = self.feeding_since_us = None

    def _next_revision(self, now_us: int) -> int:
        # From the clock, so that revisions still rise after Redis has been emptied.
        self.revision = max(self.revision + 1, now_us)
        return self.revision

    def _queue_update(self, occupancy: Occupancy) -> StayUpdate:
        """Find or add the stay's update in the outbox, and give it the latest copy of the stay."""
        update = next((item for item in self.outbox if item.stay.id == occupancy.stay.id), None)
        if update is None:
            update = StayUpdate(occupancy.stay)
            self.outbox.append(update)
        update.stay = replace(occupancy.stay, thresholds=self.thresholds) if occupancy.is_open else occupancy.stay
        return update
