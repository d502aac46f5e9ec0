"""MATLAB has no format for recordings. These are the names that people give to rates, labels and units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from neurobeat_streaming.readers.matlab.variables import Variable
from neurobeat_streaming.readers.naming import identifies
from neurobeat_streaming.readers.tables.signals import Label
from neurobeat_streaming.readers.tables.time_units import is_time_label, unit_us_of

_RATE = r"fs|f_s|sf|sr|hz|s_?rate|s_?freq|rate|f_?samp(?:le)?|samp(?:le|ling)?_?(?:rate|freq(?:uency)?)(?:_?hz)?"
_LABELS = r"(?:chan(?:nel)?|sig(?:nal)?|col(?:umn)?)?_?(?:labels?|names)|channels"


def own_name(variable: Variable) -> str:
    return variable.name.rpartition(".")[2]


@dataclass(frozen=True)
class Workspace:
    variables: Sequence[Variable]

    @property
    def arrays(self) -> list[Variable]:
        """Those that could be signals or times."""
        arrays = [one for one in self.variables if one.length > 1 and not identifies(own_name(one))]
        arrays = [one for one in arrays if not re.match(r"(?i)(patient|subject)_?(info|id|details)", one.name)]
        is_long = any(one.length > 20 for one in arrays)
        return [one for one in arrays if one.length > 20 or not is_long]

    def times_of(self, signal: Variable) -> Variable | None:
        times = (one for one in self.arrays if one.width == 1 and is_time_label(own_name(one)))
        return next((one for one in times if one.length == signal.length), None)

    def rate_hz(self, signal: Variable) -> float | None:
        name = re.escape(own_name(signal))
        if rate := self._near(signal, rf"(?:{_RATE})_?{name}|{name}_?(?:{_RATE})") or self._near(signal, _RATE):
            return rate.first if rate.length == 1 else None
        # BIOPAC gives the time between samples.
        period, unit = self._near(signal, "isi|dt"), self._near(signal, "isi_units")
        unit_us = unit_us_of("".join(unit.texts)) if unit else 1e6
        return 1e6 / unit_us / period.first if period and unit_us and period.length == 1 and period.first > 0 else None

    def labels(self, signal: Variable) -> list[Label]:
        names, units = (self._texts(signal, pattern) for pattern in (_LABELS, "units?"))
        name = own_name(signal)
        if re.fullmatch("data|values?|signal|samples", name) and signal.name.count(".") and signal.width == 1:
            name = signal.name.split(".")[-2]
        own = [name] if signal.width == 1 else [f"{name} {number + 1}" for number in range(signal.width)]
        return [(label, unit or None) for label, unit in zip(names or own, units or [""] * signal.width, strict=True)]

    def _texts(self, signal: Variable, pattern: str) -> Sequence[str]:
        """They describe the one array beside them that has a column for each."""
        found = self._near(signal, pattern)
        rivals = [one for one in self.arrays if one.width == signal.width and _home(one) == _home(signal)]
        is_alone = all(one == signal or is_time_label(own_name(one)) for one in rivals)
        return found.texts if found and len(found.texts) == signal.width and is_alone else ()

    def _near(self, signal: Variable, pattern: str) -> Variable | None:
        """The variable of such a name in the signal's own struct, or else in one around it."""
        found = [one for one in self.variables if re.fullmatch(pattern, own_name(one), re.IGNORECASE)]
        return max(
            (one for one in found if signal.name.startswith(_home(one))), key=lambda one: len(_home(one)), default=None
        )


def _home(variable: Variable) -> str:
    return variable.name.removesuffix(own_name(variable))
