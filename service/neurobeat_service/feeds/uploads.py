"""The private folder that holds an upload while it is read.

Passes a converted upload on to its bed.

Files that are posted to the API.
"""

import asyncio
import os
import re
import shutil
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from weakref import WeakValueDictionary

import anyio
from anyio.to_thread import run_sync

from neurobeat_service.feeds.upload_convert import Converted
from neurobeat_service.pipeline.ingest import TRANSIENT_ERRORS, RetryingIngest
from neurobeat_service.settings import Settings
from neurobeat_streaming.core.stays.ledger import IngestCounts
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.transport.producer import SampleProducer

_WRITE_BYTES = 2**20


@asynccontextmanager
async def upload_folder(settings: Settings) -> AsyncIterator[Path]:
    """In the data folder, since the system's temporary one may be in memory."""
    _root(settings).mkdir(mode=0o700, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=f"{os.getpid()}-", dir=_root(settings)))
    try:
        yield folder
    finally:
        with anyio.CancelScope(shield=True):
            await anyio.to_thread.run_sync(shutil.rmtree, folder, True)


async def spool(body: AsyncIterator[bytes], folder: Path, name: str | None) -> Path:
    """The file keeps its ending, which is what tells some formats apart, but not its name."""
    ending = re.search(r"\.[A-Za-z0-9]{1,8}$", name or "")
    path, held = folder / f"upload{ending[0] if ending else ''}", bytearray()
    path.touch(0o600)
    async with await anyio.open_file(path, "wb") as file:
        async for piece in body:
            held += piece
            if len(held) >= _WRITE_BYTES:
                await file.write(held)
                held.clear()
        await file.write(held)
    return path


def clear_leftovers(settings: Settings) -> None:
    """Remove what a process that was killed left behind."""
    for folder in _root(settings).glob("[0-9]*-*"):
        owner = int(folder.name.partition("-")[0])
        if owner == os.getpid() or not _is_running(owner):
            shutil.rmtree(folder, ignore_errors=True)


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except OSError:
        return False
    return True


def _root(settings: Settings) -> Path:
    return settings.data_dir / "uploads"


_turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()


@dataclass
class Storing:
    """`tally` and `reached_us` say how far it got, also after an error."""

    courier: RetryingIngest
    intake: SampleProducer
    bed: str
    simulated: bool
    tally: IngestCounts = field(default_factory=IngestCounts)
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
            except (*TRANSIENT_ERRORS, StayConflictError):
                with suppress(*TRANSIENT_ERRORS, StayConflictError):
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
