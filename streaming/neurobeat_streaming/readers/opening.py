"""From the paths that a user names to a recording."""

import os
from collections.abc import Sequence
from pathlib import Path

from neurobeat_streaming.readers.errors import ReadError
from neurobeat_streaming.readers.formats import open_source
from neurobeat_streaming.readers.joining import joined
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.recording import Recording
from neurobeat_streaming.readers.source import Source

_DEFAULTS = ReadOptions()


def open_recording(paths: Sequence[Path | str], options: ReadOptions = _DEFAULTS) -> Recording:
    """Open the files as one recording, or raise ReadError. A file that is named twice, in any way, is read once."""
    if not paths:
        raise ReadError("No file was named. Name one or more.")
    sources, errors = _opened([Path(path) for path in paths], options)
    included = {path.resolve() for source in sources for path in source.companions}
    for path, error in errors.items():
        # A part of a record, such as its layout header, may be of no use alone.
        if not os.path.isfile(path) or path.resolve() not in included:  # noqa: PTH113 (Path.is_file can raise)
            raise error
    distinct = {source.path.resolve(): source for source in sources if source.path.resolve() not in included}
    repeats = ["Files that were named twice, or that belong to a record that was named too, were read once."]
    return joined(list(distinct.values()), repeats if len(distinct) < len(paths) else [])


def _opened(paths: Sequence[Path], options: ReadOptions) -> tuple[list[Source], dict[Path, ReadError]]:
    sources, errors = [], {}
    for path in dict.fromkeys(paths):
        try:
            sources.append(open_source(path, options))
        except ReadError as error:
            errors[path] = error
    return sources, errors
