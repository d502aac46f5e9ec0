"""Knows a file's format by its content. A new format is a module with two functions and a row in `_READERS`."""

import re
from collections.abc import Callable
from pathlib import Path

from neurobeat_streaming.readers.errors import reading, refusal
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.physionet.annotations import is_annotation_file, open_annotations
from neurobeat_streaming.readers.physionet.header import is_header
from neurobeat_streaming.readers.physionet.record import is_signal_file, open_header, open_signal_file
from neurobeat_streaming.readers.source import Source
from neurobeat_streaming.readers.text.columns import open_text
from neurobeat_streaming.readers.text.decoding import is_text

_HEAD_BYTES = 4096
_CONVERT = "Save it as a WFDB record, an ECG column or an RR list."
_NOT_READ = {
    rb"0 {7}[ -~]{160}\d\d.\d\d.|\xffBIOSEMI": f"EDF and BDF files are not read yet. {_CONVERT}",
    rb"\x89HDF\r\n": f"HDF5 files are not read yet. {_CONVERT}",
    rb"MATLAB \d": f"MATLAB files are not read yet, except with a WFDB header that names them. {_CONVERT}",
    rb"\W{0,4}(MSH|FHS|BHS)\|\^|(?s:.*)[\r\n]OBX\|\d": f"HL7 messages are not read yet. {_CONVERT}",
    rb"(\xef\xbb\xbf)?\s*<[?!A-Za-z][ -~]{5}": "it is XML or HTML, which is not read. Name the recording itself.",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "it is a zip archive or a spreadsheet. Unpack it, or save the sheet as CSV.",
    rb"\x1f\x8b\x08|BZh\d|\xfd7zXZ": "it is compressed. Unpack it first.",
    rb"version https://git-lfs": "it is only a Git LFS pointer. Run git lfs pull to get the file.",
}


def _reason_not_read(head: bytes) -> str | None:
    return next((reason for mark, reason in _NOT_READ.items() if re.match(mark, head)), None)


# In order: a signal file can hold any bytes, and so can look like any other format.
_READERS: list[tuple[Callable[[Path, bytes], bool], Callable[[Path, ReadOptions], Source]]] = [
    (is_header, open_header),
    (is_signal_file, open_signal_file),
    (lambda path, head: not _reason_not_read(head) and is_annotation_file(path), open_annotations),
    (lambda path, head: not _reason_not_read(head) and is_text(head), open_text),
]


def open_source(path: Path, options: ReadOptions) -> Source:
    with reading(path):
        path = _existing(path)
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if not head:
            raise refusal(path, "the file is empty. Check that it was saved or copied whole.")
        for recognises, open_format in _READERS:
            if recognises(path, head):
                return open_format(path, options)
    unknown = "its format is not known. WFDB signal and annotation files need their .hea file beside them."
    raise refusal(path, _reason_not_read(head) or f"{unknown} Text needs to be an ECG column or an RR list.")


def _existing(path: Path) -> Path:
    for candidate in (path, Path(f"{path}.hea")):
        if candidate.is_file():
            return candidate
    if path.is_dir():
        raise refusal(path, "it is a folder. Name the files in it.")
    if path.exists():
        raise refusal(path, "it is a pipe or a device. Save its content to a file first.")
    raise refusal(path, "there is no such file. Check the name.")
