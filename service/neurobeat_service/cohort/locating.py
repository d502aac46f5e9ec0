"""Finds the files that a cell names, also where it was typed on another system."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from neurobeat_service.cohort.sheets import folded


def located(cell: str, folder: Path) -> tuple[Path, ...]:
    """Names are parted by |, and may hold * or ?. A name that matches nothing stays, for the reader to refuse."""
    names = [name.strip().strip('"').replace("\\", "/") for name in cell.split("|")]
    return tuple(path for name in names if name for path in _matches(name, folder))


def recordings_in(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for its files. A WFDB record has several, and is named by its header alone."""
    files = [file for path in paths for file in (_matches("*", path) if path.is_dir() else [path])]
    headers = {file.parent / file.stem for file in files if file.suffix == ".hea"}
    named = [file for file in files if file.suffix == ".hea" or file.parent / file.stem not in headers]
    return [file for file in named if not file.name.startswith(".")]


def _matches(name: str, folder: Path) -> list[Path]:
    path = folder / name
    with suppress(OSError):
        if path.exists():
            return [path]
        if re.search(r"[*?]", path.name):
            return sorted(_respelled(path.parent).glob(path.name), key=_in_counting_order) or [path]
        return [_respelled(path)]
    return [path]


def _respelled(path: Path) -> Path:
    """Windows and macOS take any letter case, and macOS spells accents its own way."""
    if path.exists() or path.parent == path:
        return path
    parent = _respelled(path.parent)
    alike = [other for other in parent.iterdir() if folded(other.name) == folded(path.name)] if parent.is_dir() else []
    return alike[0] if len(alike) == 1 else parent / path.name


def _in_counting_order(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)
