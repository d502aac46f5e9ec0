"""A window's measures in a fifth of the memory of a dict, since ten days have 17,000 windows."""

import math
from array import array
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, get_type_hints

from neurobeat_models import Measures
from neurobeat_streaming.core.fitting import MEASURES, Measure, WindowFit

_FLOATS = {name: place for place, name in enumerate(n for n, kind in get_type_hints(Measures).items() if kind is float)}
_OTHERS = {name: place for place, name in enumerate(n for n in MEASURES if n not in _FLOATS)}


def packed(fit: WindowFit) -> WindowFit:
    return fit if fit.reason else replace(fit, measures=_Packed(fit.measures))


class _Packed(Mapping[str, Measure]):
    __slots__ = ("_floats", "_others")

    def __init__(self, measures: Mapping[str, Any]) -> None:
        self._floats = array("d", [math.nan if measures[name] is None else measures[name] for name in _FLOATS])
        self._others: tuple[Measure, ...] = tuple(measures[name] for name in _OTHERS)

    def __getitem__(self, name: str) -> Measure:
        if name in _OTHERS:
            return self._others[_OTHERS[name]]
        return None if math.isnan(value := self._floats[_FLOATS[name]]) else value

    def __iter__(self) -> Iterator[str]:
        return iter(MEASURES)

    def __len__(self) -> int:
        return len(MEASURES)
