"""Compact in-memory storage for the beats, means and window measures of a long recording."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, get_type_hints

import numpy as np

from neurobeat_models import Measures
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core.channels import CHANNELS
from neurobeat_streaming.core.chunks import MIN_TIME_US
from neurobeat_streaming.core.heart import Beats
from neurobeat_streaming.core.trends.grid import Mean
from neurobeat_streaming.core.window_fit import MEASURES, Measure, WindowFit

_FLOAT_MEASURES = [name for name, kind in get_type_hints(Measures).items() if kind is float]
_OTHER_MEASURES = [name for name in MEASURES if name not in _FLOAT_MEASURES]
_FLOAT_INDEX = {name: index for index, name in enumerate(_FLOAT_MEASURES)}
_OTHER_INDEX = {name: index for index, name in enumerate(_OTHER_MEASURES)}


class BeatBuffer:
    """A recording's beats, at about 9 bytes each.

    An interval is stored only if it differs from the time since the previous beat. Such rows are the overrides.
    """

    def __init__(self) -> None:
        # Row 0 is a sentinel, so that every beat has a previous time.
        self._times_us = array("q", [MIN_TIME_US])
        self._status = array("B", [0])
        self._override_rows = array("q")
        self._override_rr_ms = array("d")
        self._override_modelled_ms = array("d")

    def add(self, beats: Beats) -> None:
        """Append beats that are later than all earlier ones."""
        measured_ms = np.diff(beats.times_us, prepend=self._times_us[-1]) / 1000
        overrides = np.flatnonzero((beats.rr_ms != measured_ms) | (beats.modelled_ms != measured_ms))
        self._override_rows.frombytes((overrides + len(self._times_us)).tobytes())
        self._override_rr_ms.frombytes(beats.rr_ms[overrides].tobytes())
        self._override_modelled_ms.frombytes(beats.modelled_ms[overrides].tobytes())
        self._times_us.frombytes(beats.times_us.tobytes())
        self._status.frombytes(beats.status.tobytes())

    def between(self, start_us: int, end_us: int) -> Beats:
        """Return the beats in a span, including both of its ends."""
        first, stop = 1 + np.searchsorted(np.asarray(self._times_us)[1:], [start_us, max(end_us + 1, start_us)])
        edges_us = np.asarray(self._times_us[first - 1 : stop])
        rr_ms = np.diff(edges_us) / 1000
        modelled_ms = rr_ms.copy()
        overrides = slice(*np.searchsorted(self._override_rows, [first, stop]))
        rows = np.asarray(self._override_rows[overrides]) - first
        rr_ms[rows] = self._override_rr_ms[overrides]
        modelled_ms[rows] = self._override_modelled_ms[overrides]
        return Beats(edges_us[1:], rr_ms, np.asarray(self._status[first:stop]), modelled_ms)


class MeanBuffer:
    """A recording's 10 s means, at 16 bytes each."""

    def __init__(self) -> None:
        self._channels = dict.fromkeys(CHANNELS)  # Used as an ordered set.
        # By channel, and by whether the mean was supplied or computed.
        self._times_us: dict[tuple[str, bool], array[int]] = defaultdict(lambda: array("q"))
        self._values: dict[tuple[str, bool], array[float]] = defaultdict(lambda: array("d"))

    def add(self, means: Iterable[Mean]) -> None:
        """Append means."""
        for mean in means:
            self._channels[mean.channel] = None
            self._times_us[mean.channel, mean.supplied].append(mean.end_us)
            self._values[mean.channel, mean.supplied].append(mean.value)

    def table(self) -> TrendTable:
        """Return all means. If an epoch has several, the last supplied one is used, or else the first computed one."""
        columns = {}
        for channel in self._channels:
            computed = (channel, False)
            supplied = (channel, True)
            # The table keeps the last value that it is given for a time.
            times_us = self._times_us[computed][::-1] + self._times_us[supplied]
            values = self._values[computed][::-1] + self._values[supplied]
            columns[channel] = (times_us, values)
        return TrendTable.from_series(columns)


def pack_measures(fit: WindowFit) -> WindowFit:
    """Store a fit's measures in a fifth of the memory of a dict. Ten days of data have about 17,000 windows."""
    return fit if fit.reason else replace(fit, measures=_PackedMeasures(fit.measures))


class _PackedMeasures(Mapping[str, Measure]):
    """A read-only mapping that keeps its floats in an array, with NaN for None."""

    __slots__ = ("_floats", "_others")

    def __init__(self, measures: Mapping[str, Any]) -> None:
        self._floats = array("d", [math.nan if measures[name] is None else measures[name] for name in _FLOAT_MEASURES])
        self._others: tuple[Measure, ...] = tuple(measures[name] for name in _OTHER_MEASURES)

    def __getitem__(self, name: str) -> Measure:
        if name in _OTHER_INDEX:
            return self._others[_OTHER_INDEX[name]]
        value = self._floats[_FLOAT_INDEX[name]]
        return None if math.isnan(value) else value

    def __iter__(self) -> Iterator[str]:
        return iter(MEASURES)

    def __len__(self) -> int:
        return len(MEASURES)
