"""Opens an HDF5 file so that nothing outside it is read, and nothing in it unpacks beyond reason.

What an ICM+ HDF5 file holds. These calls run apart, and never touch `patient.*`, comments or logs.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.readers.errors import read_error
from neurobeat_streaming.readers.source import check_size

_LARGEST_CHUNK_BYTES = 1 << 28
_OUTSIDE = "it keeps data in other files, which are never followed. Save it as one whole file."


def opened(path: Path) -> Any:
    import h5py

    # The writer may still hold its lock, and network shares often have none.
    return h5py.File(path, "r", locking=False)


def text_of(value: object) -> str:
    """Windows programs write their code page, which h5py hands on as bytes, or in an attribute as escapes."""
    data = value if isinstance(value, bytes) else str(value).encode(errors="surrogateescape")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def datasets_of(path: Path, file: Any, groups: Iterable[str] | None = None) -> dict[str, Any]:
    """The datasets under those top groups, by name. No link is followed before all have been looked at."""
    import h5py

    # visititems_links fails on a name that is not UTF-8.
    links: dict[bytes, int] = {}
    file.id.links.visit(lambda name, link: links.update({name: link.type}), info=True)
    if not set(links.values()) <= {h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT}:
        raise read_error(path, _OUTSIDE)
    wanted = [name for name in links if groups is None or text_of(name).casefold().partition("/")[0] in groups]
    found = {text_of(name): file[name] for name in wanted if links[name] == h5py.h5l.TYPE_HARD}
    datasets = {name: one for name, one in found.items() if isinstance(one, h5py.Dataset) and one.shape is not None}
    for dataset in datasets.values():
        if dataset.is_virtual or dataset.external:
            raise read_error(path, _OUTSIDE)
        packing = dataset.id.get_create_plist()
        if not all(h5py.h5z.filter_avail(packing.get_filter(at)[0]) for at in range(packing.get_nfilters())):
            raise read_error(path, "it is compressed by a plug-in, such as Blosc or Zstandard. Save it with gzip.")
        if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > _LARGEST_CHUNK_BYTES:
            raise read_error(path, f"it is packed in chunks of over {_LARGEST_CHUNK_BYTES >> 20} MB. Use smaller ones.")
    check_size(path, sum(math.prod(dataset.shape) * dataset.dtype.itemsize for dataset in datasets.values()))
    return datasets


SUMMARIES = "summaries/minutes"

Numbers = NDArray[np.float64]
Name = str | bytes  # h5py leaves a name as bytes if it is not UTF-8.

_GROUPS = ("waves", "numerics", "summaries", "annotations", "aux")
_SETTINGS = ("invalidValue", "timeZone", "simulated")
_MOST_ROWS = 1_000_000
_MOST_SIGNALS = 512


@dataclass(frozen=True)
class Stored:
    """`index` has rows of first sample, time, length and rate; `quality` has rows of time and bits."""

    name: Name
    label: str
    is_wave: bool
    unit: str | None
    length: int
    index: Numbers
    quality: Numbers


@dataclass(frozen=True)
class Contents:
    """An event is its time, duration and name. Our own exports also give some times in UTC."""

    settings: dict[str, str]
    signals: list[Stored]
    summary_units: dict[str, str | None]
    summary_rows: int
    events: list[tuple[float, float, str]]
    first_row_utc_us: list[int]
    events_utc_us: list[int]


def contents_of(path: Path) -> Contents:
    with opened(path) as file:
        datasets = datasets_of(path, file, _GROUPS)
        names = [name for name, dataset in datasets.items() if _is_signal(name, dataset)]
        if len(names) > _MOST_SIGNALS:
            raise read_error(path, f"it holds {len(names):,} signals. At most {_MOST_SIGNALS} are read.")
        summaries = datasets.get(SUMMARIES)
        return Contents(
            {key: "".join(_texts(file.attrs[key])[:1]) for key in _SETTINGS if key in file.attrs},
            [_stored(path, datasets, name) for name in sorted(names, key=lambda name: name[0] not in "wW")],
            _summary_units(summaries) if summaries is not None and summaries.ndim == 1 else {},
            0 if summaries is None else summaries.size,
            _events(path, datasets.get("annotations/events")),
            *(_whole_numbers(datasets.get(f"aux/neurobeat/{name}")) for name in ("firstRowUtc", "eventsUtc")),
        )


def samples_of(path: Path, name: Name, first: int, stop: int) -> Numbers:
    with opened(path) as file:
        dataset = file[name]
        is_row = dataset.ndim == 2 and dataset.shape[0] == 1
        return np.asarray(dataset[0, first:stop] if is_row else dataset[first:stop], np.float64).reshape(stop - first)


def summaries_of(path: Path, fields: list[str], first: int, stop: int) -> Numbers:
    with opened(path) as file:
        rows = file[SUMMARIES].fields(fields)[first:stop]
        return np.column_stack([rows[name].astype(np.float64) for name in fields])


def _is_signal(name: str, dataset: Any) -> bool:
    is_vector = dataset.ndim == 1 or (dataset.ndim == 2 and 1 in dataset.shape)
    is_inside = name.casefold().startswith(("waves/", "numerics/")) and not name.endswith((".index", ".quality"))
    return is_inside and is_vector and dataset.dtype.kind in "fiu"


def _stored(path: Path, datasets: dict[str, Any], name: str) -> Stored:
    dataset = datasets[name]
    index, quality = (datasets.get(f"{name}.{key}", dataset.attrs.get(key)) for key in ("index", "quality"))
    unit = "".join(_texts(dataset.attrs.get("units", dataset.attrs.get("unit", [])))[:1])
    return Stored(
        dataset.name,
        name.rpartition("/")[2],
        name[0] in "wW",
        unit or None,
        _written(dataset),
        _table(path, index, ("startidx", "starttime", "length", "frequency")),
        _table(path, quality, ("time", "value")),
    )


def _written(dataset: Any) -> int:
    """Chunks that a writer never reached would read as zeros."""
    if dataset.ndim > 1 or not dataset.chunks or dataset.id.get_num_chunks() * dataset.chunks[0] >= dataset.size:
        return int(dataset.size)
    starts = set[int]()
    dataset.id.chunk_iter(lambda chunk: starts.add(chunk.chunk_offset[0]))
    return next(start for start in range(0, dataset.size, dataset.chunks[0]) if start not in starts)


def _table(path: Path, table: Any, fields: tuple[str, ...]) -> Numbers:
    if table is None:
        return np.empty((0, len(fields)))
    if table.size > _MOST_ROWS:
        raise read_error(path, f"one of its tables has over {_MOST_ROWS:,} rows. Export a shorter span.")
    if not (names := {name.casefold(): name for name in table.dtype.names or ()}):
        return np.asarray(table, np.float64).reshape(-1, len(fields))
    return np.column_stack([np.asarray(table[names[field]], np.float64).reshape(-1) for field in fields])


def _texts(value: Any) -> list[str]:
    """ICM+ writes even one string as an array. An attribute with no value has no shape."""
    items = [] if getattr(value, "shape", ()) is None else np.asarray(value, object).reshape(-1).tolist()
    return [text_of(item).strip("\0 ")[:200] for item in items]


def _summary_units(summaries: Any) -> dict[str, str | None]:
    names = summaries.dtype.names or ()
    units = _texts(summaries.attrs.get("units", []))
    units = [""] * (len(names) - len(units)) + units if len(names) - len(units) in (0, 1) else [""] * len(names)
    return {name: unit or None for name, unit in zip(names, units, strict=True) if summaries.dtype[name].kind in "fiu"}


def _events(path: Path, events: Any) -> list[tuple[float, float, str]]:
    if events is None or not events.size:
        return []
    times = _table(path, events, ("starttime", "duration")).tolist()
    return [(start, duration, name) for (start, duration), name in zip(times, _texts(events["eventname"]), strict=True)]


def _whole_numbers(dataset: Any) -> list[int]:
    return [] if dataset is None or dataset.size > _MOST_ROWS else np.asarray(dataset, np.int64).reshape(-1).tolist()
