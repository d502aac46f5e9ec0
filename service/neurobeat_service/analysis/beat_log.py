"""A recording's beats, at 17 bytes each."""

from array import array

import numpy as np

from neurobeat_streaming.core.heart import Beats


class BeatLog:
    def __init__(self) -> None:
        self._times_us, self._rr_ms, self._status = array("q"), array("d"), array("B")

    def add(self, beats: Beats) -> None:
        self._times_us.frombytes(beats.times_us.tobytes())
        self._rr_ms.frombytes(beats.rr_ms.tobytes())
        self._status.frombytes(beats.status.tobytes())

    def between(self, start_us: int, end_us: int) -> Beats:
        """Both ends count."""
        rows = slice(*np.searchsorted(np.asarray(self._times_us), [start_us, end_us + 1]))
        return Beats(np.asarray(self._times_us[rows]), np.asarray(self._rr_ms[rows]), np.asarray(self._status[rows]))
