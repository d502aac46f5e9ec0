"""A recording's beats, at 25 bytes each."""

from array import array
from typing import Any

import numpy as np

from neurobeat_streaming.core.heart import Beats


class BeatLog:
    def __init__(self) -> None:
        self._columns: dict[str, Any] = {
            "times_us": array("q"),
            "rr_ms": array("d"),
            "status": array("B"),
            "modelled_ms": array("d"),
        }

    def add(self, beats: Beats) -> None:
        for name, column in self._columns.items():
            column.frombytes(getattr(beats, name).tobytes())

    def between(self, start_us: int, end_us: int) -> Beats:
        """Both ends count."""
        rows = slice(*np.searchsorted(np.asarray(self._columns["times_us"]), [start_us, end_us + 1]))
        return Beats(**{name: np.asarray(column[rows]) for name, column in self._columns.items()})
