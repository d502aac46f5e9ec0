"""Which times each channel of a stay has already had."""

from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.channels import is_ecg
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Chunk
from neurobeat_streaming.core.heart.grid import PATIENCE_US
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.stays.stay import StayConflictError

MOST_CHANNELS = 64
_MOST_SPANS = 32
_SAME_BEAT_US = 20_000


@dataclass(frozen=True)
class Tally:
    """What became of some values. A late one was never seen, but its channel has already moved past it."""

    accepted: int = 0
    duplicate: int = 0
    late: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.accepted + other.accepted, self.duplicate + other.duplicate, self.late + other.late)


@saved(name="Coverage")
@dataclass
class Coverage:
    """Each channel's latest unbroken stretches, as [start, end]."""

    spans_us: dict[str, list[list[int]]] = field(default_factory=dict)
    newest_lead_us: int | None = None

    def take(self, chunk: Chunk) -> tuple[Chunk, Tally]:
        """Return the part of the chunk that is new, which may be empty, and count it as had."""
        chunk = self._aligned(chunk)
        spans_us = self.spans_us.get(chunk.channel, [])
        passed = chunk.count_before(spans_us[-1][1]) if spans_us else 0
        if is_ecg(chunk.channel) and self.newest_lead_us is not None:
            # The detector has gone on without a lead that is this far behind.
            passed = max(passed, chunk.count_before(self.newest_lead_us - PATIENCE_US))
        duplicate = min(sum(chunk.count_before(end) - chunk.count_before(start) for start, end in spans_us), passed)
        if len(fresh := chunk.cut(passed)):
            self._record(fresh)
        return fresh, Tally(len(fresh), duplicate, passed - duplicate)

    def _aligned(self, chunk: Chunk) -> Chunk:
        """Intervals start from a beat that we have. A rounded stamp on it must not change the first of them."""
        if not isinstance(chunk, BeatTimes) or chunk.channel not in self.spans_us:
            return chunk
        errors_us = chunk.times_us - (self.spans_us[chunk.channel][-1][1] - 1)
        error_us = errors_us[np.abs(errors_us).argmin()]
        return BeatTimes(chunk.times_us - error_us) if abs(error_us) <= _SAME_BEAT_US else chunk

    def _record(self, chunk: Chunk) -> None:
        if chunk.channel not in self.spans_us and len(self.spans_us) >= MOST_CHANNELS:
            raise StayConflictError(f"The stay has {MOST_CHANNELS} channels, which is the most that it can have.")
        if is_ecg(chunk.channel):
            self.newest_lead_us = max(chunk.start_us, self.newest_lead_us or chunk.start_us)
        spans_us = self.spans_us.setdefault(chunk.channel, [])
        longest_step_us = 3 * SECOND_US if isinstance(chunk, BeatTimes) else SECOND_US / chunk.rate_hz / 2
        if spans_us and chunk.start_us - spans_us[-1][1] <= longest_step_us:
            spans_us[-1][1] = chunk.end_us
        else:
            spans_us[:] = [*spans_us[1 - _MOST_SPANS :], [chunk.start_us, chunk.end_us]]
