"""Passes a converted upload on to its bed."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from anyio.to_thread import run_sync

from neurobeat_service.feeds.delivering import PASSING, Courier
from neurobeat_service.feeds.uploads.converting import Converted
from neurobeat_streaming.core.stays.coverage import Tally
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.transport.intake import Intake

_turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()


@dataclass
class Storing:
    """`tally` and `reached_us` say how far it got, also after an error."""

    courier: Courier
    intake: Intake
    bed: str
    simulated: bool
    tally: Tally = field(default_factory=Tally)
    reached_us: int | None = None

    async def run(self, converted: Converted, final: bool | None) -> None:
        """Unless told, the recording ends with the file if the bed has no other feed, and so cannot stall."""
        may_end = final is not False
        # Two uploads at once would each take the other for a live feed, and make its data late.
        async with _turns.setdefault(self.bed, asyncio.Lock()):
            if final is None:
                final = (await run_sync(self.intake.ledger, self.bed)).received_us is None
            try:
                await self._send(converted)
            except (*PASSING, StayConflictError):
                with suppress(*PASSING, StayConflictError):
                    await self._end(final)
                raise
            await self._end(final)
            if may_end and self.tally.accepted:
                span_us = converted.start_us or 0, self.reached_us or 0
                await run_sync(self.intake.update, self.bed, lambda ledger: ledger.finish_past(*span_us))

    async def _send(self, converted: Converted) -> None:
        batches = converted.read()
        while chunks := await run_sync(next, batches, None):
            self.tally += await self.courier.take_batch(self.bed, chunks, simulated=self.simulated)
            self.reached_us = max(chunk.reached_us for chunk in chunks)

    async def _end(self, final: bool) -> None:
        if final and self.reached_us is not None:
            await self.courier.take(self.bed, [], simulated=self.simulated, final=True)
