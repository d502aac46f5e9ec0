"""The files of the rolling export. A reader sees each as it was or as it is, and never half of a row."""

import os
import stat
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

# A write that stays within one page of the file is seen whole or not at all.
_PAGE = 4096
_KEPT_ROWS = 60


def set_mode(path: Path, mode: int) -> None:
    """Whatever the umask. A folder goes on handing down its group, and a share may have modes of its own."""
    with suppress(OSError):
        path.chmod(mode | path.stat().st_mode & stat.S_ISGID)


@contextmanager
def replacing(path: Path, mode: int) -> Iterator[BinaryIO]:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with os.fdopen(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW, mode), "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        set_mode(partial, mode)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@dataclass
class DayFile:
    """Remembers its last rows, so that new ones can be added without working out the whole day again."""

    path: Path
    heading: bytes
    mode: int
    size: int = 0
    times_us: list[int] = field(default_factory=list)
    lines: list[bytes] = field(default_factory=list)
    known_from_us: int | None = None

    def can_go_on(self, from_us: int) -> bool:
        if self.known_from_us is None or from_us < self.known_from_us:
            return False
        try:
            return self.path.stat().st_size == self.size
        except FileNotFoundError:
            return False

    def write_day(self, from_us: int, times_us: list[int], lines: list[bytes]) -> None:
        text, self.known_from_us = self.heading + b"".join(lines), None
        if not self.path.exists() or self.path.read_bytes() != text:
            with replacing(self.path, self.mode) as file:
                file.write(text)
        self._remember(len(text), from_us, times_us, lines)

    def write_end(self, from_us: int, times_us: list[int], lines: list[bytes]) -> None:
        """These are now all the rows from that time on."""
        kept = bisect_left(self.times_us, from_us)
        old, new = b"".join(self.lines[kept:]), b"".join(lines)
        known_from_us, self.known_from_us = self.known_from_us, None
        size = self.size - len(old) + len(new)
        if not new.startswith(old) or (new != old and self.size // _PAGE != (size - 1) // _PAGE):
            with replacing(self.path, self.mode) as file:
                file.write(self.path.read_bytes()[: self.size - len(old)] + new)
        elif new != old:
            self._append(new[len(old) :])
        self._remember(size, known_from_us, self.times_us[:kept] + times_us, self.lines[:kept] + lines)

    def _append(self, text: bytes) -> None:
        with self.path.open("r+b", buffering=0) as file:
            file.seek(self.size)
            if file.write(text) != len(text):
                file.truncate(self.size)
                raise OSError(0, "A write was cut short")
            os.fsync(file.fileno())

    def _remember(self, size: int, known_from_us: int | None, times_us: list[int], lines: list[bytes]) -> None:
        self.size, self.times_us, self.lines = size, times_us[-_KEPT_ROWS:], lines[-_KEPT_ROWS:]
        self.known_from_us = self.times_us[0] if len(times_us) > _KEPT_ROWS else known_from_us
