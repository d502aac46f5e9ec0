"""Knows a file's format by its content. A new format is a module that returns a `Source`, and a row here.

From the paths that a user names to a recording.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any

from neurobeat_streaming.readers.errors import ReadError, quoted, read_error, reading
from neurobeat_streaming.readers.icm_xml import IcmAnnotations, is_markup, read_remarks, with_remarks
from neurobeat_streaming.readers.options import ReadOptions, label_key
from neurobeat_streaming.readers.recording import Recording, joined, parts_of
from neurobeat_streaming.readers.source import Source
from neurobeat_streaming.readers.tabular.cells import decoded, is_text
from neurobeat_streaming.readers.tabular.text import open_text
from neurobeat_streaming.readers.wfdb.annotations import is_annotation_file, open_annotations
from neurobeat_streaming.readers.wfdb.header import is_header
from neurobeat_streaming.readers.wfdb.record import is_signal_file, open_header, open_signal_file

_HEAD_BYTES = 4096
# Version 4 has no signature: a type, two sizes, a flag and the length of a name, in either byte order.
_MAT4 = (
    rb"(?s:[\0\n\x14\x1e(2\x01\x0b\x15\x1f)3]\0{3}.{8}[\0\1]\0{3}[\x02-@]\0{3}"
    rb"|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}[\x02-@])[A-Za-z]"
)
# Each is imported only when a file needs it.
_SIGNED = {
    rb"(?s:(0 {7}|\xffBIOSEMI).{160}[ \d]\d.[ \d]\d.)": ("edf", "open_edf"),
    rb"MATLAB \d|" + _MAT4: ("matlab", "open_matlab"),
    rb"(?s:(.{512}|.{1024}|.{2048})?\x89HDF\r\n)": ("icm_hdf5", "open_hdf5"),
    rb"PAR1": ("tabular.parquet", "open_parquet"),
}
_NOT_READ = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "it is a zip archive or a spreadsheet. Unpack it, or save the sheet as CSV.",
    rb"\x1f\x8b\x08|BZh\d|\xfd7zXZ": "it is compressed. Unpack it first.",
    rb"version https://git-lfs": "it is only a Git LFS pointer. Run git lfs pull to get the file.",
}


def open_source(path: Path, options: ReadOptions) -> Source | IcmAnnotations:
    with reading(path):
        path = _existing(path)
        if not (head := head_of(path)):
            raise read_error(path, "the file is empty. Check that it was saved or copied whole.")
        if is_plain_text(path, head):
            return open_text(path, options)
        # WFDB comes first: a signal file can hold any bytes, and so can look like any other format.
        if is_header(path, head):
            return open_header(path, options)
        if is_signal_file(path, head):
            return open_signal_file(path, options)
        return _open_marked(path, head, options)


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def is_plain_text(path: Path, head: bytes) -> bool:
    """Whether the file is text in no format of its own: a table or a list."""
    if not is_text(head) or is_markup(head) or any(re.match(mark, head) for mark in (*_SIGNED, *_NOT_READ)):
        return False
    return not (_is_hl7(path, head) or is_header(path, head) or is_signal_file(path, head) or is_annotation_file(path))


def _is_hl7(path: Path, head: bytes) -> bool:
    return "MSH" in decoded(head) and bool(_imported("hl7.file", "is_hl7")(path, head))


def _imported(module: str, function: str) -> Any:
    return getattr(import_module(f"{__package__}.{module}"), function)


def _open_marked(path: Path, head: bytes, options: ReadOptions) -> Source | IcmAnnotations:
    reader = next((reader for mark, reader in _SIGNED.items() if re.match(mark, head)), None)
    if reader := reader or (("hl7.file", "open_hl7") if _is_hl7(path, head) else None):
        source: Source = _imported(*reader)(path, options)
        return source
    if is_markup(head):
        return read_remarks(path, options)
    if reason := next((reason for mark, reason in _NOT_READ.items() if re.match(mark, head)), None):
        raise read_error(path, reason)
    if is_annotation_file(path):
        return open_annotations(path, options)
    raise read_error(
        path, "its format is not known. WFDB signal and annotation files need their .hea file beside them."
    )


def _existing(path: Path) -> Path:
    for candidate in (path, Path(f"{path}.hea")):
        if candidate.is_file():
            return candidate
    if path.is_dir():
        raise read_error(path, "it is a folder. Name the files in it.")
    if path.exists():
        raise read_error(path, "it is a pipe or a device. Save its content to a file first.")
    raise read_error(path, "there is no such file. Check the name.")


_DEFAULTS = ReadOptions()


def open_recording(paths: Sequence[Path | str], options: ReadOptions = _DEFAULTS) -> Recording:
    """Open the files as one recording, or raise ReadError. A file that is named twice, in any way, is read once."""
    recording, remarks = open_files(paths, options)
    if recording is None:
        raise read_error(remarks[0].path, "it holds only events or artefact marks. Name its recording beside it.")
    return recording


def open_files(paths: Sequence[Path | str], options: ReadOptions) -> tuple[Recording | None, list[IcmAnnotations]]:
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
    remarks = [one for one in distinct if isinstance(one, IcmAnnotations)]
    if not (sources := [one for one in distinct if isinstance(one, Source)]):
        return None, remarks
    repeats = ["Files that were named twice, or that belong to a record that was named too, were read once."]
    recording = reduce(with_remarks, remarks, joined(sources, repeats if len(distinct) < len(paths) else []))
    files = (*(one.path for one in distinct), *(path for source in sources for path in source.companions))
    return replace(recording, notes=(*recording.notes, *_unmatched(recording, options)), files=files), remarks


def _opened(paths: Sequence[Path], options: ReadOptions) -> tuple[list[Source | IcmAnnotations], dict[Path, ReadError]]:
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
