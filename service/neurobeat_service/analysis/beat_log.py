"""A recording's beats, at about 9 bytes each."""

from array import array

import numpy as np

from neurobeat_streaming.core.heart import Beats


class BeatLog:
    """Intervals are kept only where they are not the time since the beat before."""

    def __init__(self) -> None:
        self._times_us, self._status = array("q", [-(2**62)]), array("B", [0])
        self._odd_rows, self._odd_rr_ms, self._odd_modelled_ms = array("q"), array("d"), array("d")

    def add(self, beats: Beats) -> None:
        measured_ms = np.diff(beats.times_us, prepend=self._times_us[-1]) / 1000
        odd = np.flatnonzero((beats.rr_ms != measured_ms) | (beats.modelled_ms != measured_ms))
        self._odd_rows.frombytes((odd + len(self._times_us)).tobytes())
        self._odd_rr_ms.frombytes(beats.rr_ms[odd].tobytes())
        self._odd_modelled_ms.frombytes(beats.modelled_ms[odd].tobytes())
        self._times_us.frombytes(beats.times_us.tobytes())
        self._status.frombytes(beats.status.tobytes())

    def between(self, start_us: int, end_us: int) -> Beats:
        """Both ends count."""
        first, stop = 1 + np.searchsorted(np.asarray(self._times_us)[1:], [start_us, max(end_us + 1, start_us)])
        edges_us = np.asarray(self._times_us[first - 1 : stop])
        rr_ms, modelled_ms = np.diff([edges_us, edges_us]) / 1000
        odd = slice(*np.searchsorted(self._odd_rows, [first, stop]))
        rows = np.asarray(self._odd_rows[odd]) - first
        rr_ms[rows], modelled_ms[rows] = self._odd_rr_ms[odd], self._odd_modelled_ms[odd]
        return Beats(edges_us[1:], rr_ms, np.asarray(self._status[first:stop]), modelled_ms)
