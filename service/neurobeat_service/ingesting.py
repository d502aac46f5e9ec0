"""The one way in for samples, whichever feed brought them."""

import anyio.to_thread
import redis

from neurobeat_service.api.pacing import caught_up
from neurobeat_service.times import now_us, to_iso
from neurobeat_streaming.core.chunks import SECOND_US, Chunk, in_stretches
from neurobeat_streaming.core.stays.coverage import Tally
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.transport.intake import BACKFILL_ROOM, LIVE_ROOM, Intake, Room

LONGEST_LIVE_US = 120 * SECOND_US
STRETCH_US = 1800 * SECOND_US
FURTHEST_AHEAD_S = 15 * 60
_PATIENCE_S = 3


class Ingest:
    def __init__(self, client: redis.Redis, intake: Intake, *, is_demo: bool) -> None:
        self._client, self._intake, self._is_demo = client, intake, is_demo

    async def take(self, bed: str, chunks: list[Chunk], *, simulated: bool = False, final: bool = False) -> list[Tally]:
        """Return a tally for each chunk, once all are on disk. No chunk may be empty.

        After a BacklogFullError or a RedisError, give the same chunks again. After a StayConflictError that is futile.
        """
        self._check(chunks, simulated)
        flags = {"simulated": simulated, "final": final}
        starts, ends = [chunk.start_us for chunk in chunks], [chunk.reached_us for chunk in chunks]
        if not chunks or max(ends) - min(starts) <= LONGEST_LIVE_US:
            return await self._append(bed, chunks, LIVE_ROOM, flags)
        # A trial on a copy, so that a conflict is found before the first stretch is stored.
        (await anyio.to_thread.run_sync(self._intake.ledger, bed)).enter(chunks, now_us(), **flags)
        return await self._take_backfill(bed, chunks, flags)

    def _check(self, chunks: list[Chunk], simulated: bool) -> None:
        if self._is_demo and not simulated:
            raise StayConflictError(
                "This is the demo, which takes only simulated data. Use `neurobeat serve` for real data."
            )
        for chunk in chunks:
            if is_ahead(chunk, now_us()):
                raise StayConflictError(f"The last value of {chunk.channel} {ahead_message(now_us())}.")

    async def _take_backfill(self, bed: str, chunks: list[Chunk], flags: dict[str, bool]) -> list[Tally]:
        """A stretch at a time, each once the workers are free, so that other beds' alerts pass in between."""
        tallies, stretches, is_paced = [Tally()] * len(chunks), in_stretches(chunks, STRETCH_US), True
        for stretch in stretches:
            # Workers that are down hold up no alert, so the rest may as well queue.
            is_paced = is_paced and await caught_up(self._client, bed, _PATIENCE_S, recorder_too=True)
            own = flags | {"final": flags["final"] and stretch is stretches[-1]}
            taken = await self._append(bed, list(stretch.values()), BACKFILL_ROOM, own)
            for index, tally in zip(stretch, taken, strict=True):
                tallies[index] += tally
        return tallies

    async def _append(self, bed: str, chunks: list[Chunk], room: Room, flags: dict[str, bool]) -> list[Tally]:
        return await anyio.to_thread.run_sync(
            self._intake.update, bed, lambda ledger: ledger.enter(chunks, now_us(), **flags), room
        )


def is_ahead(chunk: Chunk, time_us: int) -> bool:
    return chunk.cut(len(chunk) - 1).start_us > time_us + FURTHEST_AHEAD_S * SECOND_US


def ahead_message(time_us: int) -> str:
    limit = f"over {FURTHEST_AHEAD_S // 60} min in the future; here it is {to_iso(time_us)}"
    return f"would lie {limit}. Check the sender's clock and zone"
