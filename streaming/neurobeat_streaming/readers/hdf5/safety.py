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


def datasets_of(path: Path, file: Any, groups: Iterable[str] | None = None) -> dict[str, Any]:
    """The datasets under those top groups, by name. No link is followed before all have been looked at."""
    import h5py

    links: dict[str, Any] = {}
    file.visititems_links(links.__setitem__)
    if not all(isinstance(link, h5py.HardLink | h5py.SoftLink) for link in links.values()):
        raise refusal(path, _OUTSIDE)
    wanted = [name for name in links if groups is None or name.casefold().partition("/")[0] in groups]
    found = {name: file[name] for name in wanted if isinstance(links[name], h5py.HardLink)}
    datasets = {name: one for name, one in found.items() if isinstance(one, h5py.Dataset) and one.shape is not None}
    for dataset in datasets.values():
        if dataset.is_virtual or dataset.external:
            raise refusal(path, _OUTSIDE)
        if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > _LARGEST_CHUNK_BYTES:
            raise refusal(path, f"it is packed in chunks of over {_LARGEST_CHUNK_BYTES >> 20} MB. Use smaller ones.")
    check_size(path, sum(math.prod(dataset.shape) * dataset.dtype.itemsize for dataset in datasets.values()))
    return datasets
