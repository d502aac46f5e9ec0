"""Each recording's result is kept as soon as it is there, so that a run can go on after an interruption."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import orjson

from neurobeat_service.writing import write_private

FORMAT = 1

Stamps = dict[str, list[int]]


def stamps_of(paths: Iterable[Path]) -> Stamps:
    return {os.fsencode(path.absolute()).hex(): _stamp(path) for path in paths}


def _stamp(path: Path) -> list[int]:
    try:
        status = path.stat()
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns]


@dataclass(frozen=True)
class Kept:
    """One result, as JSON. It holds for as long as the files that were read for it keep their stamps."""

    path: Path

    @classmethod
    def under(cls, folder: Path, *inputs: object) -> Self:
        """`inputs` are all that decides the result, apart from what is in the files."""
        key = ascii((FORMAT, version("neurobeat"), inputs))
        return cls(folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.json")

    def save(self, result: Any, stamps: Stamps) -> None:
        write_private(self.path, orjson.dumps({"format": FORMAT, "stamps": stamps, "result": result}))

    def load(self, *, if_current: bool = False) -> Any:
        """None if there is none, or if it is damaged."""
        try:
            kept = orjson.loads(self.path.read_bytes())
            paths = [Path(os.fsdecode(bytes.fromhex(name))) for name in kept["stamps"]]
            is_stale = kept["format"] != FORMAT or (if_current and stamps_of(paths) != kept["stamps"])
            return None if is_stale else kept["result"]
        except (OSError, ValueError, KeyError, TypeError):
            return None


def keep_only(folder: Path, wanted: Iterable[Kept]) -> None:
    """So that nothing stays of a person who was taken out of the manifest."""
    for path in set(folder.iterdir()) - {kept.path for kept in wanted}:
        path.unlink()
