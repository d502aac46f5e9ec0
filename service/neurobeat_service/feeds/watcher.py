"""The watched folder, which has one subfolder for each bed.

Each bed's folder is polled by its own thread, so that neither a backfill nor a share that hangs delays another bed.
"""

import logging
import os
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from neurobeat_service.feeds.bed_folder import POLL_INTERVAL_S, BedFolder
from neurobeat_service.feeds.bed_names import BedNameError, resolve_bed
from neurobeat_service.feeds.folder_listing import sanitize_text, scan_folder
from neurobeat_service.feeds.watched_file import WatchedFileReader
from neurobeat_service.pipeline.ingest import TRANSIENT_ERRORS
from neurobeat_service.store import watched_files

log = logging.getLogger(__name__)

MAX_FOLDERS = 1000

_HANG_TIMEOUT_S = 120
_STOP_TIMEOUT_S = 2


class _BedThread(NamedTuple):
    folder: BedFolder
    thread: threading.Thread


class FolderWatcher:
    """Polls the watched folder for beds' folders, and keeps a thread running for each."""

    def __init__(self, root: Path, bed_names: Mapping[str, str], reader: WatchedFileReader) -> None:
        self._root = root
        self._bed_names = bed_names
        self._reader = reader
        self._threads: dict[str, _BedThread] = {}  # By folder name.
        self._root_problems: list[str] = []
        self._shown_folders: set[str] | None = None  # Those whose files the store was last told to show.
        self._stop = threading.Event()
        self._last_progress_s = time.monotonic()

    @property
    def problems(self) -> list[str]:
        """What is wrong at present with the watched folder, or with any bed's folder."""
        is_hung = _is_hung(self._last_progress_s)
        problems = ["The watched folder does not answer."] if is_hung else [*self._root_problems]
        # Iterate over a copy, because the polling thread may change the dictionary.
        for name, (folder, _) in [*self._threads.items()]:
            problem = "Its folder does not answer." if _is_hung(folder.last_progress_s) else folder.problem
            if problem:
                problems.append(f"{sanitize_text(name)}: {problem}")
        return problems

    def start(self) -> None:
        """Start to poll in the background."""
        # The threads are daemons, because a call into a share that hangs cannot be interrupted.
        threading.Thread(target=self._run, daemon=True).start()

    def stop(self) -> None:
        """Tell all threads to stop, and wait a short time for them to save their bookmarks."""
        self._stop.set()
        running = [*self._threads.values()]
        deadline_s = time.monotonic() + _STOP_TIMEOUT_S
        for folder, _ in running:
            folder.stop.set()
        for _, thread in running:
            thread.join(max(deadline_s - time.monotonic(), 0))

    def _run(self) -> None:
        while not self._stop.is_set():
            try:
                problems = self._poll()
            except OSError as error:
                problems = [f"The watched folder cannot be listed: {error.strerror}. Check --watch and the share."]
                if problems != self._root_problems:
                    log.warning(problems[0])
            self._root_problems = problems
            self._last_progress_s = time.monotonic()
            self._stop.wait(POLL_INTERVAL_S)

    def _poll(self) -> list[str]:
        """List the beds' folders, start or stop their threads, and return the problems that were found."""
        entries = scan_folder(self._root)
        names = sorted(entry.name for entry in entries if _may_be_folder(entry))
        problems = []
        beds = {}
        for name in names[:MAX_FOLDERS]:
            try:
                if bed := resolve_bed(name, self._bed_names):
                    beds[name] = bed
            except BedNameError as error:
                problems.append(f"The folder {error}")
        if len(names) > MAX_FOLDERS:
            problems.append(f"Only the first {MAX_FOLDERS:,} folders are followed.")
        if len(names) < len(entries):
            problems.append("Files that lie in the watched folder itself are not read. Put each in its bed's folder.")
        if not names:
            return [*problems, "The watched folder holds no bed's folder. Make one, or check the share."]
        self._sync_threads(beds)
        self._hide_removed_folders()
        return problems

    def _sync_threads(self, beds: dict[str, str]) -> None:
        """Keep a thread running for each of these folders, which are given with their beds, and stop the others."""
        for name in self._threads.keys() - beds.keys():
            folder, thread = self._threads[name]
            folder.stop.set()
            if not thread.is_alive():
                del self._threads[name]
        for name, bed in beds.items():
            if name not in self._threads or not self._threads[name].thread.is_alive():
                folder = BedFolder(self._root / name, bed, self._reader)
                thread = threading.Thread(target=folder.run, daemon=True)
                thread.start()
                self._threads[name] = _BedThread(folder, thread)

    def _hide_removed_folders(self) -> None:
        """Hide the stored files of folders that are no longer polled. Their bookmarks are kept."""
        folders = {sanitize_text(name) for name in self._threads}
        if folders != self._shown_folders:
            with suppress(*TRANSIENT_ERRORS):
                with self._reader.database.writing() as connection:
                    watched_files.mark_other_folders_away(connection, folders)
                self._shown_folders = folders


def _may_be_folder(entry: os.DirEntry[str]) -> bool:
    """Return True unless the entry is known to be a file. A link to a share that is down is only that bed's problem."""
    try:
        return not entry.is_file()
    except OSError:
        return True


def _is_hung(last_progress_s: float) -> bool:
    return time.monotonic() - last_progress_s > _HANG_TIMEOUT_S
