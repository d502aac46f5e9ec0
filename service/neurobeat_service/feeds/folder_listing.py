"""Listing of the files in a bed's folder. The folder is polled, because a network share sends no change events."""

import errno
import hashlib
import heapq
import os
import re
import stat
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from neurobeat_service.store.watched_files import FileRecord

MAX_DEPTH = 4

_NEWEST_FILES_OPENED = 8
# Hidden files, unfinished copies, the files of editors and spreadsheets, and those that Windows or a NAS creates.
_IGNORED_NAME = re.compile(
    r"[.~$@#].*|.*(~|\.(tmp|temp|part|partial|filepart|crdownload|swp|lock|lck))"
    r"|thumbs\.db|desktop\.ini|lost\+found|system volume information",
    re.IGNORECASE | re.DOTALL,
)
# These errors concern one entry. Any other error means that the share has failed.
_ENTRY_ERRNOS = (errno.ENOENT, errno.ENOTDIR, errno.EACCES, errno.EPERM, errno.ELOOP)
_SKIPPED_PROBLEM = (
    "Something in its folder is not read: a link, a folder that the service may not open, "
    f"or a folder that is {MAX_DEPTH} levels deep."
)


@dataclass
class FolderListing:
    """The files found in a bed's folder."""

    files: dict[Path, FileRecord] = field(default_factory=dict)  # Each record is that of a file not yet read.
    problem: str | None = None


def list_files(folder: Path, bed: str) -> FolderListing:
    """List the files in a bed's folder and its subfolders.

    Raise OSError if the share fails, because a later file must not be read while an earlier one cannot be seen.
    """
    listing = FolderListing()
    stats: dict[str, os.stat_result] = {}
    if not _walk(folder, MAX_DEPTH, stats):
        listing.problem = _SKIPPED_PROBLEM
    # A share may list an old size for a file that its writer holds open. Opening the file asks the server.
    for path in heapq.nlargest(_NEWEST_FILES_OPENED, stats, key=lambda path: stats[path].st_mtime_ns):
        with suppress(OSError), Path(path).open("rb", buffering=0) as file:
            stats[path] = os.fstat(file.fileno())
    for path, status in stats.items():
        relative_path = path.removeprefix(str(folder))[1:]
        listing.files[Path(path)] = FileRecord(
            id=hashlib.sha256(os.fsencode(f"{folder.name}/{relative_path}")).hexdigest()[:16],
            folder=sanitize_text(folder.name),
            name=sanitize_text(relative_path),
            bed=bed,
            inode=str(status.st_ino),
            size=status.st_size,
            modified_us=status.st_mtime_ns // 1000,
        )
    return listing


def scan_folder(folder: Path) -> list[os.DirEntry[str]]:
    """Return a folder's entries, except hidden and temporary ones."""
    with os.scandir(folder) as entries:
        return [entry for entry in entries if not _IGNORED_NAME.fullmatch(entry.name)]


def sanitize_text(text: str) -> str:
    """Replace what a database cannot store: NUL, and the surrogates in a file name that is not UTF-8."""
    return text.encode(errors="replace").decode().replace("\0", "?")


def _walk(folder: Path, depth: int, stats: dict[str, os.stat_result]) -> bool:
    """Add the regular files under a folder to `stats`, and return whether nothing had to be skipped."""
    is_complete = True
    for entry in scan_folder(folder):
        try:
            status = entry.stat()
            if stat.S_ISREG(status.st_mode):
                stats[entry.path] = status
            elif stat.S_ISDIR(status.st_mode):
                can_enter = depth > 1 and not entry.is_symlink()
                if not can_enter or not _walk(Path(entry.path), depth - 1, stats):
                    is_complete = False
        except OSError as error:
            if error.errno not in _ENTRY_ERRNOS:
                raise
            was_just_deleted = error.errno == errno.ENOENT and not entry.is_symlink()
            if not was_just_deleted:
                is_complete = False
    return is_complete
