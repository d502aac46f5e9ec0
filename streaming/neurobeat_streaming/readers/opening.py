"""From the paths that a user names to a recording."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

from neurobeat_streaming.readers.errors import ReadError, quoted, refusal
from neurobeat_streaming.readers.formats import open_source
from neurobeat_streaming.readers.joining import joined
from neurobeat_streaming.readers.options import ReadOptions, label_key
from neurobeat_streaming.readers.recording import Recording, parts_of
from neurobeat_streaming.readers.remarks import Remarks, with_remarks
from neurobeat_streaming.readers.source import Source

_DEFAULTS = ReadOptions()


def open_recording(paths: Sequence[Path | str], options: ReadOptions = _DEFAULTS) -> Recording:
    """Open the files as one recording, or raise ReadError. A file that is named twice, in any way, is read once."""
    recording, remarks = open_files(paths, options)
    if recording is None:
        raise refusal(remarks[0].path, "it holds only events or artefact marks. Name its recording beside it.")
    return recording


def open_files(paths: Sequence[Path | str], options: ReadOptions) -> tuple[Recording | None, list[Remarks]]:
    """There is no recording if every file is XML."""
    if not paths:
        raise ReadError("No file was named. Name one or more.")
    opened, errors = _opened([Path(path) for path in paths], options)
    included = {path.resolve() for source in opened if isinstance(source, Source) for path in source.companions}
    for path, error in errors.items():
        # A part of a record, such as its layout header, may be of no use alone.
        if not os.path.isfile(path) or path.resolve() not in included:  # noqa: PTH113 (Path.is_file can raise)
            raise error
    distinct = {one.path.resolve(): one for one in opened if one.path.resolve() not in included}.values()
    remarks = [one for one in distinct if isinstance(one, Remarks)]
    if not (sources := [one for one in distinct if isinstance(one, Source)]):
        return None, remarks
    repeats = ["Files that were named twice, or that belong to a record that was named too, were read once."]
    recording = reduce(with_remarks, remarks, joined(sources, repeats if len(distinct) < len(paths) else []))
    files = (*(one.path for one in distinct), *(path for source in sources for path in source.companions))
    return replace(recording, notes=(*recording.notes, *_unmatched(recording, options)), files=files), remarks


def _opened(paths: Sequence[Path], options: ReadOptions) -> tuple[list[Source | Remarks], dict[Path, ReadError]]:
    sources, errors = [], {}
    for path in dict.fromkeys(paths):
        try:
            sources.append(open_source(path, options))
        except ReadError as error:
            errors[path] = error
    return sources, errors


def _unmatched(recording: Recording, options: ReadOptions) -> list[str]:
    labels = {label_key(label) for label in {one.label for part in parts_of(recording) for one in part.channels}}
    unused = [quoted(label) for label, name in options.channels.items() if name and label_key(label) not in labels]
    return [f"--channel names {', '.join(unused)}, and no signal in use has that label."] if unused and labels else []
