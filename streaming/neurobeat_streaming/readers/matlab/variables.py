"""The variables of a MATLAB file, with those in structs brought to the top. These calls run apart."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.readers.errors import refusal
from neurobeat_streaming.readers.hdf5.safety import datasets_of, opened
from neurobeat_streaming.readers.source import check_size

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
        raise refusal(path, f"it holds over {_LARGEST_BYTES >> 30} GB. Save it with -v7.3, which is read in pieces.")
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
