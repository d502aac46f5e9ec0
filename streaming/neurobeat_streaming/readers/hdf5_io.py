"""Low-level HDF5 access: list datasets safely, and read the signals, summaries and events of an ICM+ file.

Call these functions through `run_isolated`. They never follow a link to another file or expand a decompression bomb,
and they never read the ICM+ datasets `patient.*`, comments or logs.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import read_error
from neurobeat_streaming.readers.source import MAX_SIGNALS, check_unpacked_size

# The superblock starts the file, or follows a user block.
HDF5_SIGNATURE = rb"(?s:(.{512}|.{1024}|.{2048})?\x89HDF\r\n)"

_MAX_CHUNK_BYTES = 1 << 28
_MAX_TABLE_ROWS = 1_000_000
_MAX_TEXT_CHARS = 200
_EXTERNAL_DATA = "it keeps data in other files, which are never followed. Save it as one whole file."

_ICM_GROUPS = ("waves", "numerics", "summaries", "annotations", "aux")
_ICM_ATTRIBUTES = ("invalidValue", "timeZone", "simulated")
_SUMMARIES = "summaries/minutes"

# h5py has no type annotations.
H5File: TypeAlias = Any
H5Dataset: TypeAlias = Any
DatasetName = str | bytes  # h5py leaves a name as bytes if it is not UTF-8.


@dataclass(frozen=True)
class IcmSignal:
    """The metadata of one dataset under `waves` or `numerics`."""

    dataset_name: DatasetName
    label: str
    is_wave: bool
    unit: str | None
    length: int  # The number of samples that were written.
    index: Floats  # The index table. Each row is a block without gaps: startidx, starttime, length and frequency.
    quality: Floats  # The quality table. Each row is a time, and the flags that hold from then on.


class IcmEvent(NamedTuple):
    """A row of `annotations/events`."""

    wall_us: float
    duration_us: float
    name: str


@dataclass(frozen=True)
class IcmMetadata:
    """Everything that is read from an ICM+ file, except its samples and the values of its summaries."""

    attributes: dict[str, str]
    signals: list[IcmSignal]  # Waves come before numerics.
    summary_units: dict[str, str | None]  # By the name of each numeric field.
    summary_row_count: int
    events: list[IcmEvent]
    # neurobeat's own exports also give these times in UTC. The lists are empty for other files.
    first_row_utc_us: list[int]
    events_utc_us: list[int]


def open_h5py(path: Path) -> H5File:
    """Open a file with h5py, read-only."""
    import h5py

    # The writer may still hold its lock, and network shares often have no locks.
    return h5py.File(path, "r", locking=False)


def list_datasets(path: Path, file: H5File, groups: Iterable[str] | None = None) -> dict[str, H5Dataset]:
    """Return the datasets under the given top-level groups, or all, by name. Raise ReadError if any is unsafe to read.

    All links are checked before any is followed.
    """
    import h5py

    # visititems_links fails on a name that is not UTF-8.
    link_types: dict[bytes, int] = {}
    file.id.links.visit(lambda name, link: link_types.update({name: link.type}), info=True)
    if not set(link_types.values()) <= {h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT}:
        raise read_error(path, _EXTERNAL_DATA)
    wanted = [name for name in link_types if groups is None or _decode(name).casefold().partition("/")[0] in groups]
    objects = {_decode(name): file[name] for name in wanted if link_types[name] == h5py.h5l.TYPE_HARD}
    datasets = {
        name: item for name, item in objects.items() if isinstance(item, h5py.Dataset) and item.shape is not None
    }
    for dataset in datasets.values():
        _check_dataset(path, dataset)
    check_unpacked_size(path, sum(math.prod(dataset.shape) * dataset.dtype.itemsize for dataset in datasets.values()))
    return datasets


def read_icm_metadata(path: Path) -> IcmMetadata:
    """Read the metadata and the events of an ICM+ file."""
    with open_h5py(path) as file:
        datasets = list_datasets(path, file, _ICM_GROUPS)
        names = [name for name, dataset in datasets.items() if _is_signal(name, dataset)]
        if len(names) > MAX_SIGNALS:
            raise read_error(path, f"it holds {len(names):,} signals. At most {MAX_SIGNALS} are read.")
        names.sort(key=lambda name: not _is_wave(name))
        summaries = datasets.get(_SUMMARIES)
        return IcmMetadata(
            attributes={key: _first_string(file.attrs[key]) for key in _ICM_ATTRIBUTES if key in file.attrs},
            signals=[_read_signal_metadata(path, datasets, name) for name in names],
            summary_units=_read_summary_units(summaries) if summaries is not None and summaries.ndim == 1 else {},
            summary_row_count=0 if summaries is None else summaries.size,
            events=_read_events(path, datasets.get("annotations/events")),
            first_row_utc_us=_read_integers(datasets.get("aux/neurobeat/firstRowUtc")),
            events_utc_us=_read_integers(datasets.get("aux/neurobeat/eventsUtc")),
        )


def read_samples(path: Path, name: DatasetName, first: int, stop: int) -> Floats:
    """Read a range of samples from a dataset that is a vector, a row or a column."""
    with open_h5py(path) as file:
        dataset = file[name]
        is_row = dataset.ndim == 2 and dataset.shape[0] == 1
        samples = dataset[0, first:stop] if is_row else dataset[first:stop]
        return np.asarray(samples, np.float64).reshape(stop - first)


def read_summaries(path: Path, fields: list[str], first: int, stop: int) -> Floats:
    """Read a range of rows from the minute summaries, with one column for each field."""
    with open_h5py(path) as file:
        rows = file[_SUMMARIES].fields(fields)[first:stop]
        return np.column_stack([rows[name].astype(np.float64) for name in fields])


def _check_dataset(path: Path, dataset: H5Dataset) -> None:
    """Raise ReadError for external storage, a compression filter that is not built in, or very large chunks."""
    import h5py

    if dataset.is_virtual or dataset.external:
        raise read_error(path, _EXTERNAL_DATA)
    properties = dataset.id.get_create_plist()
    filters = (properties.get_filter(index)[0] for index in range(properties.get_nfilters()))
    if not all(map(h5py.h5z.filter_avail, filters)):
        raise read_error(path, "it is compressed by a plug-in, such as Blosc or Zstandard. Save it with gzip.")
    if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > _MAX_CHUNK_BYTES:
        raise read_error(path, f"it is stored in chunks of over {_MAX_CHUNK_BYTES >> 20} MB. Use smaller ones.")


def _is_signal(name: str, dataset: H5Dataset) -> bool:
    is_vector = dataset.ndim == 1 or (dataset.ndim == 2 and 1 in dataset.shape)
    is_in_signal_group = name.casefold().startswith(("waves/", "numerics/"))
    is_table = name.endswith((".index", ".quality"))
    return is_in_signal_group and not is_table and is_vector and dataset.dtype.kind in "fiu"


def _is_wave(signal_name: str) -> bool:
    return signal_name.casefold().startswith("waves/")


def _read_signal_metadata(path: Path, datasets: dict[str, H5Dataset], name: str) -> IcmSignal:
    dataset = datasets[name]
    # Each table is a dataset beside the signal, or else an attribute of it.
    index = datasets.get(f"{name}.index", dataset.attrs.get("index"))
    quality = datasets.get(f"{name}.quality", dataset.attrs.get("quality"))
    unit = _first_string(dataset.attrs.get("units", dataset.attrs.get("unit", [])))
    return IcmSignal(
        dataset_name=dataset.name,
        label=name.rpartition("/")[2],
        is_wave=_is_wave(name),
        unit=unit or None,
        length=_written_length(dataset),
        index=_read_table(path, index, ("startidx", "starttime", "length", "frequency")),
        quality=_read_table(path, quality, ("time", "value")),
    )


def _written_length(dataset: H5Dataset) -> int:
    """Count the samples before the first chunk that was never written, which would read as zeros."""
    if dataset.ndim > 1 or not dataset.chunks or dataset.id.get_num_chunks() * dataset.chunks[0] >= dataset.size:
        return int(dataset.size)
    written_starts: set[int] = set()
    dataset.id.chunk_iter(lambda chunk: written_starts.add(chunk.chunk_offset[0]))
    return next(start for start in range(0, dataset.size, dataset.chunks[0]) if start not in written_starts)


def _read_table(path: Path, table: H5Dataset | None, fields: tuple[str, ...]) -> Floats:
    """Read the named fields of a compound dataset or attribute. A plain array must have just those columns."""
    if table is None:
        return np.empty((0, len(fields)))
    if table.size > _MAX_TABLE_ROWS:
        raise read_error(path, f"one of its tables has over {_MAX_TABLE_ROWS:,} rows. Export a shorter span.")
    stored_names = {name.casefold(): name for name in table.dtype.names or ()}
    if not stored_names:
        return np.asarray(table, np.float64).reshape(-1, len(fields))
    return np.column_stack([np.asarray(table[stored_names[field]], np.float64).reshape(-1) for field in fields])


def _read_summary_units(summaries: H5Dataset) -> dict[str, str | None]:
    names = summaries.dtype.names or ()
    units = _strings(summaries.attrs.get("units", []))
    if len(units) == len(names) - 1:
        units = ["", *units]  # The first field, which is the time, has no unit.
    elif len(units) != len(names):
        units = [""] * len(names)
    return {name: unit or None for name, unit in zip(names, units, strict=True) if summaries.dtype[name].kind in "fiu"}


def _read_events(path: Path, events: H5Dataset | None) -> list[IcmEvent]:
    if events is None or not events.size:
        return []
    times = _read_table(path, events, ("starttime", "duration")).tolist()
    names = _strings(events["eventname"])
    return [IcmEvent(wall_us, duration_us, name) for (wall_us, duration_us), name in zip(times, names, strict=True)]


def _read_integers(dataset: H5Dataset | None) -> list[int]:
    if dataset is None or dataset.size > _MAX_TABLE_ROWS:
        return []
    return np.asarray(dataset, np.int64).reshape(-1).tolist()


def _first_string(value: object) -> str:
    """Return the text of an attribute, or "" if it has none. ICM+ writes even one string as an array."""
    strings = _strings(value)
    return strings[0] if strings else ""


def _strings(value: object) -> list[str]:
    if getattr(value, "shape", ()) is None:  # An attribute with no value has no shape.
        return []
    items = np.asarray(value, object).reshape(-1).tolist()
    return [_decode(item).strip("\0 ")[:_MAX_TEXT_CHARS] for item in items]


def _decode(value: object) -> str:
    """Decode a name or a string as UTF-8, or else as Windows-1252.

    Windows programs write their code page, which h5py returns as bytes or, in an attribute, as surrogate escapes.
    """
    data = value if isinstance(value, bytes) else str(value).encode(errors="surrogateescape")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")
