"""The private folder that holds an upload while it is read."""

import os
import re
import shutil
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import anyio

from neurobeat_service.settings import Settings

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
