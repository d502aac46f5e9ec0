"""Which files a folder holds. By polling, since a network share sends no notice of a change."""

import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from neurobeat_service.store.feeds import FileRecord

DEEPEST = 4

# Hidden files, copies under way, editors' and spreadsheets' own files, and what Windows and a NAS leave about.
_IGNORED = re.compile(
    r"[.~$@#].*|.*(~|\.(tmp|temp|part|partial|filepart|crdownload|swp|lock|lck))"
    r"|thumbs\.db|desktop\.ini|lost\+found|system volume information",
    re.IGNORECASE | re.DOTALL,
)


def visible(folder: Path) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        return [entry for entry in entries if not _IGNORED.fullmatch(entry.name)]


def files_in(folder: Path, bed: str) -> dict[Path, FileRecord]:
    """A record of each file as if it were new. Raises OSError if a folder cannot be listed."""
    found = {}
    for entry in _walk(folder, DEEPEST):
        # One that went while we looked.
        with suppress(FileNotFoundError):
            path, status = Path(entry.path), entry.stat()
            within = entry.path.removeprefix(str(folder))[1:]
            key = hashlib.sha256(os.fsencode(f"{folder.name}/{within}")).hexdigest()[:16]
            looks = str(status.st_ino), status.st_size, status.st_mtime_ns // 1000
            found[path] = FileRecord(key, storable(folder.name), storable(within), bed, *looks)
    return found


def storable(text: str) -> str:
    """A name that is not UTF-8 comes with surrogates, which no database takes."""
    return text.encode(errors="replace").decode().replace("\0", "?")


def _walk(folder: Path, depth: int) -> Iterator[os.DirEntry[str]]:
    for entry in visible(folder):
        if entry.is_dir(follow_symlinks=False):
            with suppress(FileNotFoundError, PermissionError):
                yield from _walk(Path(entry.path), depth - 1) if depth > 1 else ()
        elif os.path.isfile(entry):  # noqa: PTH113 (the entry's own test raises on a loop of links)
            yield entry
