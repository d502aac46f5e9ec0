"""The variables of a MATLAB file, with those in structs brought to the top. These calls run apart.

MATLAB has no format for recordings. These are the names that people give to rates, labels and units.

Opens a MATLAB file of signals, or of RR intervals.

MATLAB files, from version 4 to 7.3.
"""

import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.channels import is_ecg, split_label
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import quoted, read_error
from neurobeat_streaming.readers.hdf5_io import datasets_of, opened
from neurobeat_streaming.readers.isolation import run_isolated
from neurobeat_streaming.readers.labels import Described, identifies, name_of, named, says_nothing
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import (
    RATE_UNUSED,
    Source,
    beat_part,
    check_size,
    cleaned,
    sampled_part,
    source_of,
)
from neurobeat_streaming.readers.tabular.cells import Holds, heading_of
from neurobeat_streaming.readers.tabular.rr_lists import interval_unit_s
from neurobeat_streaming.readers.tabular.signals import Label, RowBlock, table_source
from neurobeat_streaming.readers.tabular.time_axis import is_time_label, rows_placed, scale_of, unit_us_of

_LARGEST_BYTES = 1 << 30
_MOST_TEXTS = 512
_COMPRESSED = 15


@dataclass(frozen=True)
class Variable:
    """Numbers, with their longer side taken as time, or else `texts`. A field of a struct is named `struct.field`."""

    name: str
    length: int = 0
    width: int = 0
    first: float = 0.0
    texts: tuple[str, ...] = ()


def variables_of(path: Path) -> list[Variable]:
    if not _is_hdf5(path):
        return [_variable(name, value) for name, value in _loaded(path, path.stat().st_ctime_ns).items()]
    with opened(path) as file:
        found = {name: one for name, one in datasets_of(path, file).items() if name[0] != "#" and one.size}
        return [
            _variable(name.replace("/", "."), one)
            for name, dataset in found.items()
            if (one := _hdf5(dataset)) is not None
        ]


def rows_of(path: Path, name: str, first: int, stop: int) -> NDArray[np.float64]:
    if not _is_hdf5(path):
        return _rows(_loaded(path, path.stat().st_ctime_ns)[name], first, stop)
    with opened(path) as file:
        return _rows(file[name.replace(".", "/")], first, stop)


def _rows(matrix: Any, first: int, stop: int) -> NDArray[np.float64]:
    rows = matrix[first:stop] if matrix.shape[0] >= matrix.shape[1] else matrix[:, first:stop].T
    return np.asarray(rows, np.float64).reshape(stop - first, min(matrix.shape))


def _variable(name: str, value: Any) -> Variable:
    if isinstance(value, list):
        return Variable(name, texts=tuple(text.strip("\0 ")[:200] for text in value))
    return Variable(name, max(value.shape), min(value.shape), float(value[0, 0]))


def _is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(516)[512:] == b"\x89HDF"


def _hdf5(dataset: Any) -> Any:
    """Version 7.3 stores each array transposed, text as UTF-16, and a cell as a reference."""
    kind = dataset.attrs.get("MATLAB_class", b"double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if dataset.ndim != 2 or dataset.attrs.get("MATLAB_empty"):
        return None
    if kind == "char" and dataset.size < 100 * _MOST_TEXTS:
        return ["".join(map(chr, row)) for row in dataset[()].T.tolist()]
    if kind == "cell" and dataset.size <= _MOST_TEXTS:
        cells = [dataset.file[reference] for reference in dataset[()].reshape(-1)]
        return [
            "".join(_hdf5(one) or ()) if one.attrs.get("MATLAB_class") in (b"char", "char") else "" for one in cells
        ]
    return dataset if dataset.dtype.kind in "fiu" and kind.startswith(("double", "single", "int", "uint")) else None


@lru_cache(maxsize=3)
def _loaded(path: Path, _changed_ns: int) -> dict[str, Any]:
    """Before version 7.3 a variable can only be read whole."""
    from scipy.io import loadmat

    check_size(path, size := _unpacked_bytes(path))
    if size > _LARGEST_BYTES:
        raise read_error(path, f"it holds over {_LARGEST_BYTES >> 30} GB. Save it with -v7.3, which is read in pieces.")
    with path.open("rb") as file:
        stored = loadmat(file)
    return dict(found for name, value in stored.items() if name[0] != "_" for found in _flattened(name, value))


def _unpacked_bytes(path: Path) -> int:
    """Each compressed variable starts by stating its size."""
    total = end = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(128)
        order = "<" if head[126:] == b"IM" else ">"
        while head.startswith(b"MATLAB") and (at := file.tell()) + 8 <= end:
            kind, size = struct.unpack(f"{order}II", file.read(8))
            if kind == _COMPRESSED:
                total += struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(1024), 8))[1] - size
            file.seek(at + 8 + size)
    return total


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flattened(f"{name}.{field}", value.flat[0][field])
    elif value.dtype.kind == "U":
        yield name, value.reshape(-1)[:_MOST_TEXTS].tolist()
    elif value.dtype.kind == "O" and value.size <= _MOST_TEXTS:
        yield (
            name,
            ["".join(one.tolist()) if np.asarray(one).dtype.kind == "U" else "" for one in value.flat],
        )
    elif value.dtype.kind in "fiu" and value.ndim == 2:
        yield name, value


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


_FORMAT = "MATLAB"
_MOST_SIGNALS = 512
_BLOCK_VALUES = 1 << 20


def open_matlab(path: Path, options: ReadOptions) -> Source:
    space = Workspace(run_isolated(variables_of, path))
    arrays = [one for one in space.arrays if not is_time_label(own_name(one))]
    if not 0 < sum(one.width for one in arrays) <= _MOST_SIGNALS:
        raise read_error(path, f"it holds no arrays of 1 to {_MOST_SIGNALS} signals. Save them as vectors or matrices.")
    labels = {one: [_label(*label) for label in space.labels(one)] for one in arrays}
    every = [label for group in labels.values() for label, _ in group]
    has_ecg = any(is_ecg(name_of(label, options) or "") for label in every)
    if not has_ecg and (rr := _rr_list(path, arrays, options)):
        return rr
    if len(every) > 1 and all(says_nothing(label) and not options.name_for(label) for label in every):
        advice = f"Name them as in --channel {quoted(every[0])}=ecg."
        raise read_error(path, f"its {len(every)} columns of values do not say what they are. {advice}")
    longest = max(arrays, key=lambda one: one.length)
    if times := space.times_of(longest):
        return _timed(path, times, labels, has_ecg, options)
    return _at_rates(path, space, labels, options)


def _label(label: str, unit: str | None) -> Label:
    name, stated = split_label(label)
    return name, unit or stated


def _rr_list(path: Path, arrays: Sequence[Variable], options: ReadOptions) -> Source | None:
    for one in arrays:
        if (
            one.width == 1
            and one.length < 1e7
            and heading_of(options.name_for(own_name(one)) or own_name(one)).holds is Holds.RR
        ):
            values = run_isolated(rows_of, path, one.name, 0, one.length)[:, 0]
            if (unit_s := interval_unit_s(values := values[(values > 0) & (values < 1e30)])) is not None:
                part = beat_part(path, np.cumsum(np.append(0.0, values * unit_s)))
                note = f"Only {quoted(own_name(one))} was read, as RR intervals in {'s' if unit_s == 1 else 'ms'}."
                return Source(path, _FORMAT, [part], part.duration_us - 1, [note])
    return None


def _at_rates(path: Path, space: Workspace, labels: dict[Variable, list[Label]], options: ReadOptions) -> Source:
    stated_hz = {one: space.rate_hz(one) for one in labels}
    if not (rates_hz := {one: rate_hz for one in labels if (rate_hz := stated_hz[one] or options.rate_hz)}):
        raise read_error(path, "it has no variable fs or time. Give its samples per second with --rate.")
    # Beside a recording lie other arrays, such as beat marks, to which its rate does not apply.
    longest_s = max(one.length / rate_hz for one, rate_hz in rates_hz.items())
    used = {one: rate_hz for one, rate_hz in rates_hz.items() if not one.length / rate_hz < 0.9 * longest_s}
    channels, notes = named([Described(*label, used[one]) for one in used for label in labels[one]], options)
    parts, unclaimed = [], iter(channels)
    for one, rate_hz in used.items():
        if found := {place: channel for place in range(one.width) if (channel := next(unclaimed))}:
            fetch = partial(_fetch, path, one.name, list(found))
            parts.append(sampled_part(0, rate_hz, range(one.length), list(found.values()), fetch))
    notes += _left_out([one for one in labels if one not in used])
    notes += [RATE_UNUSED] if options.rate_hz and all(stated_hz.values()) else []
    return source_of(path, _FORMAT, parts, notes, has_clock=False)


def _timed(
    path: Path, times: Variable, labels: dict[Variable, list[Label]], has_ecg: bool, options: ReadOptions
) -> Source:
    used = [one for one in labels if one.length == times.length]
    columns = [label for one in used for label in labels[one]]

    def blocks(step: int) -> Iterator[Floats]:
        for first in range(0, times.length, step):
            stop = min(first + step, times.length)
            yield np.hstack([run_isolated(rows_of, path, one.name, first, stop) for one in (times, *used)])

    with rows_placed(path):
        start = next(blocks(2000))
        scale, timing, notes = scale_of(own_name(times), start[:, 0], start[:, 1], has_ecg, options)
        stamped = ((scale.stamps_us(block[:, 0]), block[:, 1:]) for block in blocks(_BLOCK_VALUES // len(columns)))
        source = table_source(path, _FORMAT, columns, RowBlock.of(columns, stamped, options), timing, options)
    return replace(source, notes=[*source.notes, *notes, *_left_out([one for one in labels if one not in used])])


def _left_out(variables: Sequence[Variable]) -> list[str]:
    names = ", ".join(quoted(own_name(one)) for one in variables[:20])
    return [f"Left out, as they have no rate or are shorter than the recording: {names}."] if variables else []


def _fetch(path: Path, name: str, places: list[int], first: int, stop: int) -> list[Floats]:
    rows = cleaned(run_isolated(rows_of, path, name, first, stop))
    return [rows[:, place] for place in places]
