"""How far a growing file has been read."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from neurobeat_streaming.readers.tables.growing import Place

_EDGE_BYTES = 1024


@dataclass
class Bookmark:
    """It holds no text of the file but its headings. `seal` shows whether the first `size` bytes are still there."""

    version: Literal[1] = 1
    size: int = 0
    seal: str = ""
    table: Place | None = None
    # For a format that is opened again each time:
    start_us: int | None = None
    shift_us: int = 0
    ends_us: dict[str, int] = field(default_factory=dict)
    marks: list[str] = field(default_factory=list)

    def to_json(self) -> str:
        return _ADAPTER.dump_json(self).decode()

    def sealed(self, path: Path, size: int) -> str:
        self.size, self.seal = size, _seal(path, size)
        return self.to_json()


_ADAPTER = TypeAdapter(Bookmark)


def bookmark_in(path: Path, text: str | None) -> Bookmark:
    """A new one if the file was replaced or truncated since."""
    try:
        bookmark = _ADAPTER.validate_json(text or "{}")
    except ValidationError:
        return Bookmark()
    is_same = bookmark.size <= path.stat().st_size and bookmark.seal in ("", _seal(path, bookmark.size))
    return bookmark if is_same else Bookmark()


def digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=8).hexdigest()


def _seal(path: Path, size: int) -> str:
    with path.open("rb") as file:
        head = file.read(min(size, 8 * _EDGE_BYTES))
        file.seek(max(size - _EDGE_BYTES, 0))
        return digest(head + file.read(min(size, _EDGE_BYTES)))
