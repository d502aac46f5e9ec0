"""Uploads: spool a posted file to a private folder, and store it for its bed once it has been converted."""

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

from neurobeat_service.feeds.upload_convert import ConvertedUpload
from neurobeat_service.pipeline.ingest import TRANSIENT_ERRORS, RetryingIngest
from neurobeat_service.settings import Settings
from neurobeat_streaming.core.stays.ledger import IngestCounts
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.transport.producer import SampleProducer

_WRITE_BYTES = 2**20

_bed_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()


@dataclass
class UploadIngest:
    """Stores one converted upload for a bed, and records how far it got, even after an error."""

    ingest: RetryingIngest
    producer: SampleProducer
    bed: str
    simulated: bool
    counts: IngestCounts = field(default_factory=IngestCounts)
    reached_us: int | None = None  # The signal time up to which the upload is stored.

    async def run(self, converted: ConvertedUpload, final: bool | None) -> None:
        """Store the upload. `final` says whether the recording ends with it.

        If `final` is None, the recording ends unless the bed has a live feed, so that it does not count as stalled.
        """
        may_end = final is not False
        # Two uploads at once would each take the other for a live feed, and make its data late.
        async with _bed_locks.setdefault(self.bed, asyncio.Lock()):
            if final is None:
                ledger = await run_sync(self.producer.ledger, self.bed)
                final = ledger.received_us is None
            try:
                await self._store_batches(converted)
            except (*TRANSIENT_ERRORS, StayConflictError):
                with suppress(*TRANSIENT_ERRORS, StayConflictError):
                    await self._end_recording_if(final)
                raise
            await self._end_recording_if(final)
            if may_end and self.counts.accepted:
                start_us = converted.start_us or 0
                end_us = self.reached_us or 0
                await run_sync(
                    self.producer.update, self.bed, lambda ledger: ledger.flush_ended_stays(start_us, end_us)
                )

    async def _store_batches(self, converted: ConvertedUpload) -> None:
        batches = converted.read_batches()
        while chunks := await run_sync(next, batches, None):
            self.counts += await self.ingest.take_batch(self.bed, chunks, simulated=self.simulated)
            self.reached_us = max(chunk.reached_us for chunk in chunks)

    async def _end_recording_if(self, final: bool) -> None:
        if final and self.reached_us is not None:
            await self.ingest.take(self.bed, [], simulated=self.simulated, final=True)


@asynccontextmanager
async def upload_folder(settings: Settings) -> AsyncIterator[Path]:
    """Make a private folder for one upload, and remove it afterwards.

    It is inside the data folder, because the system's temporary folder may be in memory.
    """
    root = _uploads_root(settings)
    root.mkdir(mode=0o700, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=f"{os.getpid()}-", dir=root))
    try:
        yield folder
    finally:
        with anyio.CancelScope(shield=True):
            await run_sync(lambda: shutil.rmtree(folder, ignore_errors=True))


async def spool_upload(body: AsyncIterator[bytes], folder: Path, name: str | None) -> Path:
    """Write a request's body to a file. Of its name, only the extension is kept, which tells some formats apart."""
    extension = re.search(r"\.[A-Za-z0-9]{1,8}$", name or "")
    path = folder / f"upload{extension[0] if extension else ''}"
    path.touch(0o600)
    buffer = bytearray()
    async with await anyio.open_file(path, "wb") as file:
        async for piece in body:
            buffer += piece
            if len(buffer) >= _WRITE_BYTES:
                await file.write(buffer)
                buffer.clear()
        await file.write(buffer)
    return path


def remove_stale_uploads(settings: Settings) -> None:
    """Remove the upload folders that a killed process left behind. Call it before this process takes an upload."""
    for folder in _uploads_root(settings).glob("[0-9]*-*"):
        owner_pid = int(folder.name.partition("-")[0])
        if owner_pid == os.getpid() or not _is_running(owner_pid):
            shutil.rmtree(folder, ignore_errors=True)


def _is_running(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError:
        return False
    return True


def _uploads_root(settings: Settings) -> Path:
    return settings.data_dir / "uploads"
