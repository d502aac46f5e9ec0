"""Which files a folder holds. By polling, since a network share sends no notice of a change."""

import errno
import hashlib
import heapq
import os
import re
import stat
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from neurobeat_service.store.feeds import FileRecord

DEEPEST = 4

_OPENED = 8
# Hidden files, copies under way, editors' and spreadsheets' own files, and what Windows and a NAS leave about.
_IGNORED = re.compile(
    r"[.~$@#].*|.*(~|\.(tmp|temp|part|partial|filepart|crdownload|swp|lock|lck))"
    r"|thumbs\.db|desktop\.ini|lost\+found|system volume information",
    re.IGNORECASE | re.DOTALL,
)
_PASSED_OVER = f"Something in its folder is not read: a link, a folder that is closed to us, or one {DEEPEST} deep."


@dataclass
class Listing:
    """`files` has a record of each as if it were new."""

    files: dict[Path, FileRecord] = field(default_factory=dict)
    problem: str | None = None


def visible(folder: Path) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        return [entry for entry in entries if not _IGNORED.fullmatch(entry.name)]


def list_files(folder: Path, bed: str) -> Listing:
    """Raises OSError if the share fails, since a later file must not be taken while an earlier one is out of sight."""
    listing, found = Listing(), dict[str, os.stat_result]()
    if not _walk(folder, DEEPEST, found):
        listing.problem = _PASSED_OVER
    # A share may list an old size for a file that its writer holds open. Opening it asks the server.
    for name in heapq.nlargest(_OPENED, found, key=lambda name: found[name].st_mtime_ns):
        with suppress(OSError), Path(name).open("rb", buffering=0) as file:
            found[name] = os.fstat(file.fileno())
    for name, status in found.items():
        within = name.removeprefix(str(folder))[1:]
        key = hashlib.sha256(os.fsencode(f"{folder.name}/{within}")).hexdigest()[:16]
        looks = str(status.st_ino), status.st_size, status.st_mtime_ns // 1000
        listing.files[Path(name)] = FileRecord(key, storable(folder.name), storable(within), bed, *looks)
    return listing


def storable(text: str) -> str:
    """A name that is not UTF-8 comes with surrogates, which no database takes."""
    return text.encode(errors="replace").decode().replace("\0", "?")


def _walk(folder: Path, depth: int, found: dict[str, os.stat_result]) -> bool:
    """Adds to `found`, and returns whether nothing was passed over."""
    is_whole = True
    for entry in visible(folder):
        try:
            if stat.S_ISREG((status := entry.stat()).st_mode):
                found[entry.path] = status
            elif stat.S_ISDIR(status.st_mode):
                is_whole &= depth > 1 and not entry.is_symlink() and _walk(Path(entry.path), depth - 1, found)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.EACCES, errno.EPERM, errno.ELOOP):
                raise
            # Otherwise it went while we looked.
            is_whole &= error.errno == errno.ENOENT and not entry.is_symlink()
    return is_whole
