"""A zip of one recording's files, such as a WFDB record.

Reads a whole upload before any of it is stored, so that a faulty file stores nothing. Runs in the workshop.
"""

import pickle
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from neurobeat_service.pipeline.ingest import ahead_message, is_ahead
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import Chunk
from neurobeat_streaming.core.stays.ledger import MAX_CHANNELS
from neurobeat_streaming.readers import ReadError, ReadOptions, Recording
from neurobeat_streaming.readers.detect import open_files
from neurobeat_streaming.readers.errors import quoted, read_error
from neurobeat_streaming.readers.source import Mark

MOST_MEMBERS = 2000
MOST_BYTES = 4 * 2**30

_ALWAYS_ALLOWED_BYTES = 2**27
_MOST_PACKED = 200
_LONGEST_NAME_BYTES = 240
# zipfile unpacks the other methods with no bound on memory.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_SPREADSHEET_PARTS = {"[Content_Types].xml", "mimetype"}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError, OverflowError)


def files_of(path: Path) -> list[Path]:
    """The files to open: the upload itself, or what it holds, unpacked beside it."""
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return [path]
    try:
        with zipfile.ZipFile(path) as archive:
            is_spreadsheet = _SPREADSHEET_PARTS & set(archive.namelist())
            return [path] if is_spreadsheet else _to_open(_unpack(archive, path))
    except _DAMAGE:
        raise read_error(path, "the zip is damaged or has a password. Make it again, with none.") from None


def _unpack(archive: zipfile.ZipFile, path: Path) -> list[Path]:
    members: dict[str, zipfile.ZipInfo] = {}
    for member in archive.infolist():
        # Only the last part of a name is used, so that none can lead out of the folder.
        name = member.filename.replace("\\", "/").rpartition("/")[2]
        if name and not name.startswith(".") and members.setdefault(name, member) is not member:
            raise read_error(path, f"the zip holds {quoted(name)} twice. Send one recording at a time.")
    _check(members, path)
    (folder := path.parent / "unzipped").mkdir(mode=0o700)
    for name, member in members.items():
        (folder / name).touch(0o600)
        with archive.open(member) as packed, (folder / name).open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
    return [folder / name for name in sorted(members)]


def _check(members: dict[str, zipfile.ZipInfo], path: Path) -> None:
    if not 0 < len(members) <= MOST_MEMBERS:
        raise read_error(path, f"a zip must hold 1 to {MOST_MEMBERS:,} files.")
    most_bytes = min(MOST_BYTES, max(_ALWAYS_ALLOWED_BYTES, _MOST_PACKED * path.stat().st_size))
    if sum(member.file_size for member in members.values()) > most_bytes:
        raise read_error(path, f"the zip unpacks to over {most_bytes // 2**20:,} MiB. Send its files one by one.")
    if any(len(name.encode()) > _LONGEST_NAME_BYTES for name in members):
        raise read_error(path, f"a name in the zip is longer than {_LONGEST_NAME_BYTES} bytes. Shorten it.")
    if any(member.compress_type not in _METHODS for member in members.values()):
        raise read_error(path, "the zip is packed by a rare method. Make it again with Deflate.")


def _to_open(paths: list[Path]) -> list[Path]:
    """WFDB headers bring in their own signal files. With no signals, it is the annotations that are meant."""
    headers = [path for path in paths if path.suffix == ".hea"]
    if headers and any(path.suffix in (".dat", ".mat") for path in paths):
        return headers
    return [path for path in paths if path not in headers] or headers


_ENOUGH_CHUNKS, _ENOUGH_VALUES = 200, 100_000
_FLAGS = re.compile(r"--(rate|timezone|dates|channel|unit)\b(?: (?=\d|day-|month-|[A-Z]+=))?")


@dataclass(frozen=True)
class Converted:
    """Its chunks wait in the file `batches`. Times are as they will be stored."""

    format: str
    marks: list[Mark]
    notes: list[str]
    batches: Path | None = None
    channels: tuple[str, ...] = ()
    start_us: int | None = None
    end_us: int | None = None
    simulated: bool = False

    def read(self) -> Iterator[list[Chunk]]:
        if self.batches:
            with self.batches.open("rb") as file:
                while file.peek(1):
                    yield pickle.load(file)


def convert(_: object, path: Path, name: str, options: ReadOptions, start_us: int | None) -> Converted:
    """Raises ReadError. Texts call the file by `name`."""
    try:
        converted = _convert(path, options, start_us)
    except ReadError as error:
        raise ReadError(_for_the_caller(str(error), path, name)) from None
    return replace(converted, notes=[_for_the_caller(note, path, name) for note in converted.notes])


def with_query_names(text: str) -> str:
    """The readers' advice names flags, which an upload has in its query."""
    return _FLAGS.sub(lambda flag: f"?{flag[1]}{'=' * flag[0].endswith(' ')}", text)


def _convert(path: Path, options: ReadOptions, start_us: int | None) -> Converted:
    recording, remarks = open_files(files_of(path), options)
    if recording is None:
        if not (marks := [mark for one in remarks for mark in one.marks()]):
            raise read_error(path, "it holds no events. Send artefact marks with their recording, in one zip.")
        return Converted("ICM+ events", marks, [])
    if start_us is None and not recording.has_clock:
        raise read_error(path, "it has no clock. Say when it starts, as in ?start=2026-01-05T08:00:00Z.")
    if len(recording.channels) > MAX_CHANNELS:
        raise read_error(path, f"a stay has at most {MAX_CHANNELS} channels. Leave some out with --channel LABEL=.")
    shift_us = 0 if start_us is None or recording.has_clock else start_us - recording.start_us
    unused = ["?start was not used, as the file has its own clock."] if recording.has_clock and start_us else []
    return Converted(
        recording.format,
        [mark.delayed(shift_us) for mark in recording.marks],
        [*recording.notes, *unused],
        _spool(recording, shift_us, path),
        recording.channels,
        recording.start_us + shift_us,
        recording.start_us + shift_us + recording.duration_us,
        recording.simulated,
    )


def _spool(recording: Recording, shift_us: int, path: Path) -> Path:
    (spool := path.with_name("batches")).touch(0o600)
    with spool.open("wb") as file:
        for batch in _joined(recording.batches()):
            chunks = [chunk.delayed(shift_us) for chunk in batch]
            if any(is_ahead(chunk, now_us()) for chunk in chunks):
                raise read_error(path, f"its data {ahead_message(now_us())}, or give --timezone.")
            pickle.dump(chunks, file, pickle.HIGHEST_PROTOCOL)
    return spool


def _joined(batches: Iterator[list[Chunk]]) -> Iterator[list[Chunk]]:
    """Minutes of slow trends are too little to be worth a wait for the disk."""
    held: list[Chunk] = []
    for batch in batches:
        held += batch
        if len(held) >= _ENOUGH_CHUNKS or sum(map(len, held)) >= _ENOUGH_VALUES:
            yield held
            held = []
    if held:
        yield held


def _for_the_caller(text: str, path: Path, name: str) -> str:
    text = text.replace(f"{path.parent}/unzipped/", "").replace(f"{path.parent}/", "")
    return re.sub(rf"^{re.escape(path.name)}\b", lambda _: name, text)
