"""Reader for MAT-files, from version 4 to 7.3, that hold signals or RR intervals.

MATLAB has no format for recordings, so sample rates, labels and units are found by the usual names of variables.
The file itself is read only in the child process of `run_isolated`.
"""

import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from neurobeat_streaming.core.channels import is_ecg, split_label
from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.errors import quote_text, read_error
from neurobeat_streaming.readers.hdf5_io import H5Dataset, list_datasets, open_h5py
from neurobeat_streaming.readers.isolation import run_isolated
from neurobeat_streaming.readers.labels import (
    SignalSpec,
    assign_channels,
    channel_for_label,
    is_generic_label,
    is_patient_identifier,
)
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import (
    MAX_MAGNITUDE,
    MAX_SIGNALS,
    RATE_UNUSED_NOTE,
    SourceFile,
    check_unpacked_size,
    make_beat_part,
    make_sampled_part,
    make_source,
    mask_invalid,
)
from neurobeat_streaming.readers.tabular.cells import ColumnContent, parse_heading
from neurobeat_streaming.readers.tabular.rr_lists import interval_unit_s
from neurobeat_streaming.readers.tabular.signals import SignalLabel, SignalRows, build_table_source
from neurobeat_streaming.readers.tabular.time_axis import (
    detect_time_scale,
    is_time_label,
    locate_row_errors,
    parse_time_unit_us,
)

# Version 4 has no signature. It starts with a type, two sizes, a flag and the length of a name, in either byte order.
_VERSION_4_HEADER = (
    rb"(?s:[\0\n\x14\x1e(2\x01\x0b\x15\x1f)3]\0{3}.{8}[\0\1]\0{3}[\x02-@]\0{3}"
    rb"|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}[\x02-@])[A-Za-z]"
)
MAT_SIGNATURE = rb"MATLAB \d|" + _VERSION_4_HEADER

_FORMAT = "MATLAB"
_MI_COMPRESSED = 15  # The data type of a compressed data element.
_MAX_LOADED_BYTES = 1 << 30
_MAX_TEXTS = 512
_MAX_TEXT_CHARS = 200
_MAX_RR_INTERVALS = 10_000_000
_SHORT_ARRAY_LENGTH = 20
_MIN_DURATION_FRACTION = 0.9
_TIME_PROBE_ROWS = 2000
_VALUES_PER_READ = 1 << 20

# The usual names of variables.
_RATE_NAME = r"fs|f_s|sf|sr|hz|s_?rate|s_?freq|rate|f_?samp(?:le)?|samp(?:le|ling)?_?(?:rate|freq(?:uency)?)(?:_?hz)?"
_LABELS_NAME = r"(?:chan(?:nel)?|sig(?:nal)?|col(?:umn)?)?_?(?:labels?|names)|channels"
_PATIENT_NAME = r"(?i)(patient|subject)_?(info|id|details)"

# A value as scipy.io or h5py returns it: a list of strings, or a 2-D numeric array or dataset.
_MatValue: TypeAlias = Any


@dataclass(frozen=True)
class MatVariable:
    """The name and shape of a numeric array, or the strings of a char or cell array."""

    name: str  # A field of a struct is named `struct.field`.
    length: int = 0  # The longer dimension, which is taken as time.
    width: int = 0  # The shorter dimension, which counts the signals.
    first_value: float = 0.0
    texts: tuple[str, ...] = ()

    @property
    def base_name(self) -> str:
        """The name without the structs that contain the variable."""
        return self.name.rpartition(".")[2]

    @property
    def scope(self) -> str:
        """The structs that contain the variable, as a prefix such as `a.b.`."""
        return self.name.removesuffix(self.base_name)


@dataclass(frozen=True)
class MatWorkspace:
    """The variables of a file, searched by their usual names for a signal's times, rate, labels and units."""

    variables: Sequence[MatVariable]

    @property
    def arrays(self) -> list[MatVariable]:
        """The arrays that could be signals or times. Short arrays count only if there are no long ones."""
        arrays = [
            variable
            for variable in self.variables
            if variable.length > 1
            and not is_patient_identifier(variable.base_name)
            and not re.match(_PATIENT_NAME, variable.name)
        ]
        return [array for array in arrays if array.length > _SHORT_ARRAY_LENGTH] or arrays

    def find_times(self, signal: MatVariable) -> MatVariable | None:
        """Find a vector of times that is as long as the signal."""
        candidates = (array for array in self.arrays if array.width == 1 and is_time_label(array.base_name))
        return next((array for array in candidates if array.length == signal.length), None)

    def find_rate_hz(self, signal: MatVariable) -> float | None:
        """Find the signal's sample rate in a variable such as `fs_ecg`, `fs` or `isi`, in that order."""
        name = re.escape(signal.base_name)
        own_rate = self._find_nearest(signal, rf"(?:{_RATE_NAME})_?{name}|{name}_?(?:{_RATE_NAME})")
        if rate := own_rate or self._find_nearest(signal, _RATE_NAME):
            return rate.first_value if rate.length == 1 else None
        # BIOPAC gives the inter-sample interval.
        period = self._find_nearest(signal, "isi|dt")
        unit = self._find_nearest(signal, "isi_units")
        unit_us = parse_time_unit_us("".join(unit.texts)) if unit else SECOND_US
        if period and unit_us and period.length == 1 and period.first_value > 0:
            return SECOND_US / unit_us / period.first_value
        return None

    def find_labels(self, signal: MatVariable) -> list[SignalLabel]:
        """Find the label and unit of each of the signal's columns. By default, the label is the variable's name."""
        labels = self._find_column_texts(signal, _LABELS_NAME) or _default_labels(signal)
        units = self._find_column_texts(signal, "units?") or [""] * signal.width
        return [_split_unit(label, unit) for label, unit in zip(labels, units, strict=True)]

    def _find_column_texts(self, signal: MatVariable, pattern: str) -> Sequence[str]:
        """Find one string for each column, unless they could as well describe another array in the same struct."""
        found = self._find_nearest(signal, pattern)
        same_shape = [array for array in self.arrays if array.width == signal.width and array.scope == signal.scope]
        is_unambiguous = all(array == signal or is_time_label(array.base_name) for array in same_shape)
        return found.texts if found and len(found.texts) == signal.width and is_unambiguous else ()

    def _find_nearest(self, signal: MatVariable, pattern: str) -> MatVariable | None:
        """Find a variable with a matching name in the signal's own struct, or else in the nearest one around it."""
        visible = [
            variable
            for variable in self.variables
            if re.fullmatch(pattern, variable.base_name, re.IGNORECASE) and signal.name.startswith(variable.scope)
        ]
        return max(visible, key=lambda variable: len(variable.scope), default=None)


def open_matlab(path: Path, options: ReadOptions) -> SourceFile:
    """Open a MAT-file as RR intervals, as signals with a vector of times, or as signals with sample rates."""
    workspace = MatWorkspace(run_isolated(_list_variables, path))
    arrays = [array for array in workspace.arrays if not is_time_label(array.base_name)]
    if not 0 < sum(array.width for array in arrays) <= MAX_SIGNALS:
        raise read_error(path, f"it holds no arrays of 1 to {MAX_SIGNALS} signals. Save them as vectors or matrices.")
    labels = {array: workspace.find_labels(array) for array in arrays}
    all_labels = [label for columns in labels.values() for label, _ in columns]

    has_ecg = any(is_ecg(channel_for_label(label, options) or "") for label in all_labels)
    if not has_ecg and (rr_source := _open_rr_intervals(path, arrays, options)):
        return rr_source
    if len(all_labels) > 1 and all(is_generic_label(label) and not options.name_for(label) for label in all_labels):
        advice = f"Name them as in --channel {quote_text(all_labels[0])}=ecg."
        raise read_error(path, f"its {len(all_labels)} columns of values do not say what they are. {advice}")
    longest = max(arrays, key=lambda array: array.length)
    if times := workspace.find_times(longest):
        return _open_with_times(path, times, labels, has_ecg, options)
    return _open_with_rates(path, workspace, labels, options)


def _default_labels(signal: MatVariable) -> list[str]:
    """Label the columns by the variable's name, or by its struct's name for a vector such as `ecg.data`."""
    if signal.width != 1:
        return [f"{signal.base_name} {column + 1}" for column in range(signal.width)]
    if signal.scope and signal.base_name in ("data", "value", "values", "signal", "samples"):
        return [signal.name.split(".")[-2]]
    return [signal.base_name]


def _split_unit(label: str, unit: str) -> SignalLabel:
    """Split a label such as "ICP [mmHg]". A unit that is given separately overrides the one in the label."""
    name, unit_in_label = split_label(label)
    return name, unit or unit_in_label


def _open_rr_intervals(path: Path, arrays: Sequence[MatVariable], options: ReadOptions) -> SourceFile | None:
    """Open the first vector whose name and values are those of RR intervals, if there is one."""
    for array in arrays:
        if array.width != 1 or array.length >= _MAX_RR_INTERVALS:
            continue
        if parse_heading(options.name_for(array.base_name) or array.base_name).holds is not ColumnContent.RR:
            continue
        values = run_isolated(_read_rows, path, array.name, 0, array.length)[:, 0]
        intervals = values[(values > 0) & (values < MAX_MAGNITUDE)]
        unit_s = interval_unit_s(intervals)
        if unit_s is not None:
            part = make_beat_part(path, np.cumsum(np.append(0.0, intervals * unit_s)))
            note = f"Only {quote_text(array.base_name)} was read, as RR intervals in {'s' if unit_s == 1 else 'ms'}."
            return SourceFile(path, _FORMAT, [part], part.duration_us - 1, [note])
    return None


def _open_with_rates(
    path: Path, workspace: MatWorkspace, labels: dict[MatVariable, list[SignalLabel]], options: ReadOptions
) -> SourceFile:
    """Open evenly sampled arrays, at the rates that the file states or that --rate gives."""
    stated_hz = {array: workspace.find_rate_hz(array) for array in labels}
    rates_hz = {array: rate_hz for array in labels if (rate_hz := stated_hz[array] or options.rate_hz)}
    if not rates_hz:
        raise read_error(path, "it has no variable fs or time. Give its samples per second with --rate.")
    # A file may also hold shorter arrays, such as beat annotations, to which the rate does not apply.
    min_duration_s = _MIN_DURATION_FRACTION * max(array.length / rate_hz for array, rate_hz in rates_hz.items())
    too_short = {array for array, rate_hz in rates_hz.items() if array.length / rate_hz < min_duration_s}
    used = [array for array in rates_hz if array not in too_short]

    specs = [SignalSpec(label, unit, rates_hz[array]) for array in used for label, unit in labels[array]]
    channels, notes = assign_channels(specs, options)
    remaining_channels = iter(channels)
    parts = []
    for array in used:
        by_column = {column: channel for column in range(array.width) if (channel := next(remaining_channels))}
        if by_column:
            read = partial(_read_columns, path, array.name, list(by_column))
            parts.append(make_sampled_part(0, rates_hz[array], range(array.length), list(by_column.values()), read))
    notes += _unused_array_notes([array for array in labels if array not in used])
    if options.rate_hz and all(stated_hz.values()):
        notes.append(RATE_UNUSED_NOTE)
    return make_source(path, _FORMAT, parts, notes, has_clock=False)


def _open_with_times(
    path: Path, times: MatVariable, labels: dict[MatVariable, list[SignalLabel]], has_ecg: bool, options: ReadOptions
) -> SourceFile:
    """Open the arrays that are as long as a vector of times, as a table with a time column."""
    used = [array for array in labels if array.length == times.length]
    columns = [label for array in used for label in labels[array]]

    def read_blocks(row_count: int) -> Iterator[Floats]:
        for first in range(0, times.length, row_count):
            stop = min(first + row_count, times.length)
            yield np.hstack([run_isolated(_read_rows, path, array.name, first, stop) for array in (times, *used)])

    with locate_row_errors(path):
        first_rows = next(read_blocks(_TIME_PROBE_ROWS))
        scale, timing, notes = detect_time_scale(times.base_name, first_rows[:, 0], first_rows[:, 1], has_ecg, options)
        blocks = ((scale.stamps_us(rows[:, 0]), rows[:, 1:]) for rows in read_blocks(_VALUES_PER_READ // len(columns)))
        source = build_table_source(
            path, _FORMAT, columns, SignalRows.collect(columns, blocks, options), timing, options
        )
    unused = [array for array in labels if array not in used]
    return replace(source, notes=[*source.notes, *notes, *_unused_array_notes(unused)])


def _unused_array_notes(arrays: Sequence[MatVariable]) -> list[str]:
    if not arrays:
        return []
    names = ", ".join(quote_text(array.base_name) for array in arrays[:20])
    return [f"Left out, as they have no rate or are shorter than the recording: {names}."]


def _read_columns(path: Path, name: str, columns: list[int], first: int, stop: int) -> list[Floats]:
    rows = mask_invalid(run_isolated(_read_rows, path, name, first, stop))
    return [rows[:, column] for column in columns]


# The functions below run in the child process.


def _list_variables(path: Path) -> list[MatVariable]:
    """List the file's variables, with each field of a struct as a variable of its own."""
    if not _is_version_7_3(path):
        return [_describe_variable(name, value) for name, value in _load_all(path, path.stat().st_ctime_ns).items()]
    variables = []
    with open_h5py(path) as file:
        for name, dataset in list_datasets(path, file).items():
            # Groups such as #refs# are MATLAB's own.
            if name[0] != "#" and dataset.size and (value := _decode_dataset(dataset)) is not None:
                variables.append(_describe_variable(name.replace("/", "."), value))
    return variables


def _read_rows(path: Path, name: str, first: int, stop: int) -> Floats:
    """Read a range of samples from a variable, with one row for each sample."""
    if not _is_version_7_3(path):
        return _slice_rows(_load_all(path, path.stat().st_ctime_ns)[name], first, stop)
    with open_h5py(path) as file:
        return _slice_rows(file[name.replace(".", "/")], first, stop)


def _slice_rows(matrix: _MatValue, first: int, stop: int) -> Floats:
    rows = matrix[first:stop] if matrix.shape[0] >= matrix.shape[1] else matrix[:, first:stop].T
    return np.asarray(rows, np.float64).reshape(stop - first, min(matrix.shape))


def _describe_variable(name: str, value: _MatValue) -> MatVariable:
    if isinstance(value, list):
        return MatVariable(name, texts=tuple(text.strip("\0 ")[:_MAX_TEXT_CHARS] for text in value))
    return MatVariable(name, length=max(value.shape), width=min(value.shape), first_value=float(value[0, 0]))


def _is_version_7_3(path: Path) -> bool:
    """Return whether the file is HDF5 behind a user block of 512 bytes."""
    with path.open("rb") as file:
        return file.read(516)[512:] == b"\x89HDF"


def _decode_dataset(dataset: H5Dataset) -> _MatValue | None:
    """Return the strings of a char or cell array, the dataset itself if it is numeric, and otherwise None.

    Version 7.3 stores each array transposed, text as UTF-16, and each cell as a reference.
    """
    matlab_class = dataset.attrs.get("MATLAB_class", b"double")
    if isinstance(matlab_class, bytes):
        matlab_class = matlab_class.decode()
    if dataset.ndim != 2 or dataset.attrs.get("MATLAB_empty"):
        return None
    if matlab_class == "char" and dataset.size < 100 * _MAX_TEXTS:
        return ["".join(map(chr, row)) for row in dataset[()].T.tolist()]
    if matlab_class == "cell" and dataset.size <= _MAX_TEXTS:
        cells = [dataset.file[reference] for reference in dataset[()].reshape(-1)]
        return [
            "".join(_decode_dataset(cell) or ()) if cell.attrs.get("MATLAB_class") in (b"char", "char") else ""
            for cell in cells
        ]
    is_numeric = dataset.dtype.kind in "fiu" and matlab_class.startswith(("double", "single", "int", "uint"))
    return dataset if is_numeric else None


@lru_cache(maxsize=3)
def _load_all(path: Path, _changed_ns: int) -> dict[str, _MatValue]:
    """Load every variable, because before version 7.3 a variable can only be read whole.

    `_changed_ns` is part of the cache key, so that a file that has changed is loaded again.
    """
    from scipy.io import loadmat

    size = _uncompressed_bytes(path)
    check_unpacked_size(path, size)
    if size > _MAX_LOADED_BYTES:
        advice = "Save it with -v7.3, which is read in pieces."
        raise read_error(path, f"it holds over {_MAX_LOADED_BYTES >> 30} GB. {advice}")
    with path.open("rb") as file:
        stored = loadmat(file)
    # Names such as __header__ are scipy's own.
    return dict(pair for name, value in stored.items() if name[0] != "_" for pair in _flatten(name, value))


def _uncompressed_bytes(path: Path) -> int:
    """Compute the file's size without compression, from the tag at the start of each compressed data element."""
    file_bytes = path.stat().st_size
    total_bytes = file_bytes
    with path.open("rb") as file:
        header = file.read(128)
        if not header.startswith(b"MATLAB"):
            return file_bytes  # Version 4 has no compression.
        # A tag holds a data type and a number of bytes. The header ends with the endian indicator.
        tag = struct.Struct("<II" if header[126:] == b"IM" else ">II")
        while (offset := file.tell()) + tag.size <= file_bytes:
            data_type, stored_bytes = tag.unpack(file.read(tag.size))
            if data_type == _MI_COMPRESSED:
                _, element_bytes = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))
                total_bytes += element_bytes - stored_bytes
            file.seek(offset + tag.size + stored_bytes)
    return total_bytes


def _flatten(name: str, value: object) -> Iterator[tuple[str, _MatValue]]:
    """Yield the usable values in a variable from `loadmat`, by name. A struct yields its fields."""
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.names and value.size == 1:  # A struct.
        for field in value.dtype.names:
            yield from _flatten(f"{name}.{field}", value.flat[0][field])
    elif value.dtype.kind == "U":  # A char array.
        yield name, value.reshape(-1)[:_MAX_TEXTS].tolist()
    elif value.dtype.kind == "O" and value.size <= _MAX_TEXTS:  # A cell array.
        texts = ["".join(cell.tolist()) if np.asarray(cell).dtype.kind == "U" else "" for cell in value.flat]
        yield name, texts
    elif value.dtype.kind in "fiu" and value.ndim == 2:
        yield name, value
