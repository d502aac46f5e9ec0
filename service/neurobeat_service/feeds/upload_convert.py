"""Conversion of an uploaded file, or of a zip of one recording's files, to batches of chunks on disk.

The whole upload is read before any of it is stored, so an invalid file stores nothing. This runs in the API's
process pool.
"""

import pickle
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from neurobeat_service.pipeline.ingest import future_time_message, is_in_future
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import Chunk
from neurobeat_streaming.core.stays.ledger import MAX_CHANNELS
from neurobeat_streaming.readers import ReadError, ReadOptions, Recording
from neurobeat_streaming.readers.detect import open_files
from neurobeat_streaming.readers.errors import quote_text, read_error
from neurobeat_streaming.readers.source import EventMark, max_unpacked_bytes
from neurobeat_streaming.readers.wfdb.record import SIGNAL_FILE_SUFFIXES

MAX_ZIP_MEMBERS = 2000
MAX_UNZIPPED_BYTES = 4 * 2**30

_MAX_MEMBER_NAME_BYTES = 240
_ZIP_SIGNATURE = b"PK\x03\x04"
# zipfile decompresses the other methods with no bound on memory.
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_SPREADSHEET_MEMBERS = {"[Content_Types].xml", "mimetype"}
_BAD_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError, OverflowError)
_UNZIPPED_FOLDER = "unzipped"
# A batch is full when it reaches either of these sizes.
_FULL_BATCH_CHUNKS = 200
_FULL_BATCH_VALUES = 100_000
# A flag, with the space after it if a value follows.
_READER_FLAG = re.compile(r"--(rate|timezone|dates|channel|unit)\b(?: (?=\d|day-|month-|[A-Z]+=))?")


@dataclass(frozen=True)
class ConvertedUpload:
    """An upload that has been read and checked, and is ready to be stored. Its times are final."""

    format: str
    marks: list[EventMark]
    notes: list[str]
    batches: Path | None = None  # The file of pickled batches. None if the upload holds only events.
    channels: tuple[str, ...] = ()
    start_us: int | None = None
    end_us: int | None = None
    simulated: bool = False

    def read_batches(self) -> Iterator[list[Chunk]]:
        """Read the batches back from their file."""
        if self.batches:
            with self.batches.open("rb") as file:
                while file.peek(1):
                    yield pickle.load(file)


def convert_upload(_: object, path: Path, name: str, options: ReadOptions, start_us: int | None) -> ConvertedUpload:
    """Read a whole upload, or raise ReadError. Errors and notes call the file `name`.

    `start_us` is the start of a recording that has no clock. The process pool passes the unused first argument.
    """
    try:
        converted = _read_upload(path, options, start_us)
    except ReadError as error:
        raise ReadError(_hide_server_paths(str(error), path, name)) from None
    return replace(converted, notes=[_hide_server_paths(note, path, name) for note in converted.notes])


def flags_to_query_names(text: str) -> str:
    """Rewrite the flags in a reader's message as an upload's query parameters, so `--rate 250` becomes `?rate=250`."""

    def to_parameter(flag: re.Match[str]) -> str:
        has_value = flag[0].endswith(" ")
        return f"?{flag[1]}=" if has_value else f"?{flag[1]}"

    return _READER_FLAG.sub(to_parameter, text)


def _read_upload(path: Path, options: ReadOptions, start_us: int | None) -> ConvertedUpload:
    recording, annotation_files = open_files(_files_to_open(path), options)
    if recording is None:
        marks = [mark for annotations in annotation_files for mark in annotations.marks()]
        if not marks:
            raise read_error(path, "it holds no events. Send artefact marks with their recording, in one zip.")
        return ConvertedUpload("ICM+ events", marks, notes=[])

    notes = list(recording.notes)
    if recording.has_clock:
        shift_us = 0
        if start_us:
            notes.append("?start was not used, as the file has its own clock.")
    elif start_us is None:
        raise read_error(path, "it has no clock. Say when it starts, as in ?start=2026-01-05T08:00:00Z.")
    else:
        shift_us = start_us - recording.start_us
    if len(recording.channels) > MAX_CHANNELS:
        raise read_error(path, f"a stay has at most {MAX_CHANNELS} channels. Leave some out with --channel LABEL=.")
    return ConvertedUpload(
        format=recording.format,
        marks=[mark.delayed(shift_us) for mark in recording.marks],
        notes=notes,
        batches=_write_batches(recording, shift_us, path),
        channels=recording.channels,
        start_us=recording.start_us + shift_us,
        end_us=recording.start_us + shift_us + recording.duration_us,
        simulated=recording.simulated,
    )


def _write_batches(recording: Recording, shift_us: int, path: Path) -> Path:
    """Pickle the recording's batches to a file beside the upload. Raise ReadError for data from the future."""
    batches_path = path.with_name("batches")
    batches_path.touch(0o600)
    with batches_path.open("wb") as file:
        for batch in _coalesce(recording.batches()):
            chunks = [chunk.delayed(shift_us) for chunk in batch]
            if any(is_in_future(chunk, now_us()) for chunk in chunks):
                raise read_error(path, f"its data {future_time_message(now_us())}, or give --timezone.")
            pickle.dump(chunks, file, pickle.HIGHEST_PROTOCOL)
    return batches_path


def _coalesce(batches: Iterator[list[Chunk]]) -> Iterator[list[Chunk]]:
    """Join small batches, such as minutes of slow trends, because storing each batch waits for the disk."""
    pending: list[Chunk] = []
    for batch in batches:
        pending += batch
        if len(pending) >= _FULL_BATCH_CHUNKS or sum(map(len, pending)) >= _FULL_BATCH_VALUES:
            yield pending
            pending = []
    if pending:
        yield pending


def _hide_server_paths(text: str, path: Path, name: str) -> str:
    """Remove the upload's folder from a message, and call the file by the name that the caller gave."""
    text = text.replace(f"{path.parent}/{_UNZIPPED_FOLDER}/", "").replace(f"{path.parent}/", "")
    return re.sub(rf"^{re.escape(path.name)}\b", lambda _: name, text)


def _files_to_open(path: Path) -> list[Path]:
    """Return the upload itself or, if it is a zip, the recording's files, extracted beside it."""
    with path.open("rb") as file:
        if file.read(len(_ZIP_SIGNATURE)) != _ZIP_SIGNATURE:
            return [path]
    try:
        with zipfile.ZipFile(path) as archive:
            is_spreadsheet = _SPREADSHEET_MEMBERS & set(archive.namelist())
            return [path] if is_spreadsheet else _select_recording_files(_extract_zip(archive, path))
    except _BAD_ZIP_ERRORS:
        raise read_error(path, "the zip is damaged or has a password. Make it again, without a password.") from None


def _extract_zip(archive: zipfile.ZipFile, path: Path) -> list[Path]:
    """Extract all members except hidden files into one flat folder, and return their paths."""
    members: dict[str, zipfile.ZipInfo] = {}
    for member in archive.infolist():
        # Only the last part of a name is used, so that no name can lead out of the folder.
        name = member.filename.replace("\\", "/").rpartition("/")[2]
        if not name or name.startswith("."):
            continue
        if name in members:
            raise read_error(path, f"the zip holds {quote_text(name)} twice. Send one recording at a time.")
        members[name] = member
    _check_zip_members(members, path)

    folder = path.parent / _UNZIPPED_FOLDER
    folder.mkdir(mode=0o700)
    for name, member in members.items():
        target = folder / name
        target.touch(0o600)
        with archive.open(member) as compressed, target.open("wb") as extracted:
            shutil.copyfileobj(compressed, extracted)
    return [folder / name for name in sorted(members)]


def _check_zip_members(members: dict[str, zipfile.ZipInfo], path: Path) -> None:
    if not 0 < len(members) <= MAX_ZIP_MEMBERS:
        raise read_error(path, f"a zip must hold 1 to {MAX_ZIP_MEMBERS:,} files.")
    max_bytes = min(MAX_UNZIPPED_BYTES, max_unpacked_bytes(path))
    if sum(member.file_size for member in members.values()) > max_bytes:
        raise read_error(path, f"the zip unpacks to over {max_bytes // 2**20:,} MiB. Send its files one by one.")
    if any(len(name.encode()) > _MAX_MEMBER_NAME_BYTES for name in members):
        raise read_error(path, f"a name in the zip is longer than {_MAX_MEMBER_NAME_BYTES} bytes. Shorten it.")
    if any(member.compress_type not in _ZIP_METHODS for member in members.values()):
        raise read_error(path, "the zip's compression method is not supported. Make it again with Deflate.")


def _select_recording_files(paths: list[Path]) -> list[Path]:
    """Choose the files to open. A WFDB record is opened by its header or, with no signal files, by its annotations."""
    headers = [path for path in paths if path.suffix == ".hea"]
    if headers and any(path.suffix in SIGNAL_FILE_SUFFIXES for path in paths):
        return headers
    return [path for path in paths if path not in headers] or headers
