"""File format detection, and `open_recording`, which opens files of any supported format as one recording.

A format is detected from the file's content. To add one, write a module with a function that takes a path and
`ReadOptions` and returns a `SourceFile`, then add a row to `FILE_FORMATS`.
"""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

from neurobeat_streaming.readers.edf import EDF_SIGNATURE, open_edf
from neurobeat_streaming.readers.errors import ReadError, quote_text, read_error, wrap_os_errors
from neurobeat_streaming.readers.hdf5_io import HDF5_SIGNATURE
from neurobeat_streaming.readers.icm_hdf5 import open_icm_hdf5
from neurobeat_streaming.readers.icm_xml import IcmAnnotations, apply_annotations, is_xml, open_icm_xml
from neurobeat_streaming.readers.matlab import MAT_SIGNATURE, open_matlab
from neurobeat_streaming.readers.options import ReadOptions, label_key
from neurobeat_streaming.readers.recording import Recording, list_parts, merge_sources
from neurobeat_streaming.readers.source import SourceFile
from neurobeat_streaming.readers.tabular.cells import decode_text, is_text
from neurobeat_streaming.readers.tabular.text import open_text
from neurobeat_streaming.readers.wfdb.annotations import is_annotation_file, open_annotations
from neurobeat_streaming.readers.wfdb.header import is_wfdb_header
from neurobeat_streaming.readers.wfdb.record import is_signal_file, open_record, open_signal_file

_HEAD_BYTES = 4096
_DEFAULT_OPTIONS = ReadOptions()

OpenedFile = SourceFile | IcmAnnotations
FormatTest = Callable[[Path, bytes], bool]
FileOpener = Callable[[Path, ReadOptions], OpenedFile]


@dataclass(frozen=True)
class FileFormat:
    """A file format: how to recognise it, and how to open it."""

    name: str
    matches: FormatTest  # Takes the path and the first bytes of the file.
    open: FileOpener


def _signature(pattern: bytes) -> FormatTest:
    """Make a test of whether a file starts with bytes that match a regular expression."""
    return lambda _path, head: re.match(pattern, head) is not None


def _unsupported(reason: str) -> FileOpener:
    """Make an opener for a format that is recognised only to tell the user what to do."""

    def refuse(path: Path, _options: ReadOptions) -> NoReturn:
        raise read_error(path, reason)

    return refuse


# The Parquet and HL7 readers load large modules, so they are imported only when a file needs them.
def _open_parquet(path: Path, options: ReadOptions) -> SourceFile:
    from neurobeat_streaming.readers.tabular.parquet import open_parquet

    return open_parquet(path, options)


def _is_hl7(_path: Path, head: bytes) -> bool:
    if "MSH" not in decode_text(head):
        return False
    from neurobeat_streaming.readers.hl7.file import is_hl7

    return is_hl7(head)


def _open_hl7(path: Path, options: ReadOptions) -> SourceFile:
    from neurobeat_streaming.readers.hl7.file import open_hl7

    return open_hl7(path, options)


# The first row that matches is used. Text that matches no row is read as a table or as a list of numbers.
FILE_FORMATS = (
    # WFDB comes first, because a signal file can hold any bytes, and so can look like any other format.
    FileFormat("WFDB header", is_wfdb_header, open_record),
    FileFormat("WFDB signal file", is_signal_file, open_signal_file),
    FileFormat("EDF or BDF", _signature(EDF_SIGNATURE), open_edf),
    FileFormat("MAT-file", _signature(MAT_SIGNATURE), open_matlab),
    FileFormat("ICM+ HDF5", _signature(HDF5_SIGNATURE), open_icm_hdf5),
    FileFormat("Parquet", _signature(rb"PAR1"), _open_parquet),
    FileFormat("HL7", _is_hl7, _open_hl7),
    FileFormat("ICM+ XML", lambda _path, head: is_xml(head), open_icm_xml),
    FileFormat(
        "zip or Excel",
        _signature(rb"PK\x03\x04|\xd0\xcf\x11\xe0"),
        _unsupported("it is a zip archive or a spreadsheet. Unpack it, or save the sheet as CSV."),
    ),
    FileFormat(
        "gzip, bzip2 or xz",
        _signature(rb"\x1f\x8b\x08|BZh\d|\xfd7zXZ"),
        _unsupported("it is compressed. Unpack it first."),
    ),
    FileFormat(
        "Git LFS pointer",
        _signature(rb"version https://git-lfs"),
        _unsupported("it is only a Git LFS pointer. Run git lfs pull to get the file."),
    ),
    # This comes last, because the format has no signature and the test parses the whole file.
    FileFormat("WFDB annotation file", lambda path, _head: is_annotation_file(path), open_annotations),
)


def open_recording(paths: Sequence[Path | str], options: ReadOptions = _DEFAULT_OPTIONS) -> Recording:
    """Open the files as one recording, or raise ReadError.

    A file that is named twice is read once, even if it is named through a link or as part of a WFDB record.
    """
    recording, annotation_files = open_files(paths, options)
    if recording is None:
        path = annotation_files[0].path
        raise read_error(path, "it holds only events or artefact marks. Name its recording beside it.")
    return recording


def open_files(paths: Sequence[Path | str], options: ReadOptions) -> tuple[Recording | None, list[IcmAnnotations]]:
    """Open the files, and return their recording and the ICM+ XML files among them.

    The recording is None if every file is XML.
    """
    if not paths:
        raise ReadError("No file was named. Name one or more.")
    opened = _open_distinct([Path(path) for path in paths], options)
    annotation_files = [file for file in opened if isinstance(file, IcmAnnotations)]
    sources = [file for file in opened if isinstance(file, SourceFile)]
    if not sources:
        return None, annotation_files

    notes = []
    if len(opened) < len(paths):
        notes.append("Files that were named twice, or that belong to a record that was named too, were read once.")
    recording = merge_sources(sources, notes)
    for annotations in annotation_files:
        recording = apply_annotations(recording, annotations)

    companions = [path for source in sources for path in source.companions]
    recording = replace(
        recording,
        notes=(*recording.notes, *_unmatched_label_notes(recording, options)),
        files=(*(file.path for file in opened), *companions),
    )
    return recording, annotation_files


def open_source(path: Path, options: ReadOptions) -> OpenedFile:
    """Detect the format of one file and open it, or raise ReadError."""
    with wrap_os_errors(path):
        path = _find_file(path)
        head = read_head(path)
        if not head:
            raise read_error(path, "the file is empty. Check that it was saved or copied whole.")
        if file_format := detect_format(path, head):
            return file_format.open(path, options)
        if is_text(head):
            return open_text(path, options)
        raise read_error(
            path, "its format is not known. WFDB signal and annotation files need their .hea file beside them."
        )


def read_head(path: Path) -> bytes:
    """Read the first bytes of a file, from which its format is detected."""
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def detect_format(path: Path, head: bytes) -> FileFormat | None:
    """Return the first of `FILE_FORMATS` that matches the file, if any does."""
    return next((file_format for file_format in FILE_FORMATS if file_format.matches(path, head)), None)


def is_plain_text(path: Path, head: bytes) -> bool:
    """Return whether the file is text in none of `FILE_FORMATS`, and so is a table or a list of numbers."""
    return is_text(head) and detect_format(path, head) is None


def _find_file(path: Path) -> Path:
    """Return the regular file that a path means. A WFDB record may be named without `.hea`."""
    for candidate in (path, Path(f"{path}.hea")):
        if candidate.is_file():
            return candidate
    if path.is_dir():
        raise read_error(path, "it is a folder. Name the files in it.")
    if path.exists():
        raise read_error(path, "it is a pipe or a device. Save its content to a file first.")
    raise read_error(path, "there is no such file. Check the name.")


def _open_distinct(paths: Sequence[Path], options: ReadOptions) -> list[OpenedFile]:
    """Open each file once, leaving out those that are read as part of another file's record."""
    opened: list[OpenedFile] = []
    errors: dict[Path, ReadError] = {}
    for path in dict.fromkeys(paths):
        try:
            opened.append(open_source(path, options))
        except ReadError as error:
            errors[path] = error

    companions = {path.resolve() for file in opened if isinstance(file, SourceFile) for path in file.companions}
    for path, failure in errors.items():
        # A file that belongs to a record, such as its layout header, need not be readable alone.
        is_companion = os.path.isfile(path) and path.resolve() in companions  # noqa: PTH113 (Path.is_file can raise)
        if not is_companion:
            raise failure
    by_real_path = {file.path.resolve(): file for file in opened}
    return [file for path, file in by_real_path.items() if path not in companions]


def _unmatched_label_notes(recording: Recording, options: ReadOptions) -> list[str]:
    """Return a note if --channel names labels that the recording does not have."""
    labels = {channel.label for part in list_parts(recording) for channel in part.channels}
    keys = {label_key(label) for label in labels}
    unmatched = [quote_text(label) for label, name in options.channels.items() if name and label_key(label) not in keys]
    if unmatched and keys:
        return [f"--channel names {', '.join(unmatched)}, and no signal in use has that label."]
    return []
