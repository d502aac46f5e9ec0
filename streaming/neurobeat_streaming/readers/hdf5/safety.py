"""Opens an HDF5 file so that nothing outside it is read, and nothing in it unpacks beyond reason."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from neurobeat_streaming.readers.errors import refusal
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
        raise refusal(path, _OUTSIDE)
    wanted = [name for name in links if groups is None or text_of(name).casefold().partition("/")[0] in groups]
    found = {text_of(name): file[name] for name in wanted if links[name] == h5py.h5l.TYPE_HARD}
    datasets = {name: one for name, one in found.items() if isinstance(one, h5py.Dataset) and one.shape is not None}
    for dataset in datasets.values():
        if dataset.is_virtual or dataset.external:
            raise refusal(path, _OUTSIDE)
        packing = dataset.id.get_create_plist()
        if not all(h5py.h5z.filter_avail(packing.get_filter(at)[0]) for at in range(packing.get_nfilters())):
            raise refusal(path, "it is compressed by a plug-in, such as Blosc or Zstandard. Save it with gzip.")
        if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > _LARGEST_CHUNK_BYTES:
            raise refusal(path, f"it is packed in chunks of over {_LARGEST_CHUNK_BYTES >> 20} MB. Use smaller ones.")
    check_size(path, sum(math.prod(dataset.shape) * dataset.dtype.itemsize for dataset in datasets.values()))
    return datasets
