"""A zip of one recording's files, such as a WFDB record."""

import shutil
import zipfile
import zlib
from pathlib import Path

from neurobeat_streaming.readers.errors import quoted, refusal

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
        raise refusal(path, "the zip is damaged or has a password. Make it again, with none.") from None


def _unpack(archive: zipfile.ZipFile, path: Path) -> list[Path]:
    members: dict[str, zipfile.ZipInfo] = {}
    for member in archive.infolist():
        # Only the last part of a name is used, so that none can lead out of the folder.
        name = member.filename.replace("\\", "/").rpartition("/")[2]
        if name and not name.startswith(".") and members.setdefault(name, member) is not member:
            raise refusal(path, f"the zip holds {quoted(name)} twice. Send one recording at a time.")
    _check(members, path)
    (folder := path.parent / "unzipped").mkdir(mode=0o700)
    for name, member in members.items():
        (folder / name).touch(0o600)
        with archive.open(member) as packed, (folder / name).open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
    return [folder / name for name in sorted(members)]


def _check(members: dict[str, zipfile.ZipInfo], path: Path) -> None:
    if not 0 < len(members) <= MOST_MEMBERS:
        raise refusal(path, f"a zip must hold 1 to {MOST_MEMBERS:,} files.")
    most_bytes = min(MOST_BYTES, max(_ALWAYS_ALLOWED_BYTES, _MOST_PACKED * path.stat().st_size))
    if sum(member.file_size for member in members.values()) > most_bytes:
        raise refusal(path, f"the zip unpacks to over {most_bytes // 2**20:,} MiB. Send its files one by one.")
    if any(len(name.encode()) > _LONGEST_NAME_BYTES for name in members):
        raise refusal(path, f"a name in the zip is longer than {_LONGEST_NAME_BYTES} bytes. Shorten it.")
    if any(member.compress_type not in _METHODS for member in members.values()):
        raise refusal(path, "the zip is packed by a rare method. Make it again with Deflate.")


def _to_open(paths: list[Path]) -> list[Path]:
    """WFDB headers bring in their own signal files. With no signals, it is the annotations that are meant."""
    headers = [path for path in paths if path.suffix == ".hea"]
    if headers and any(path.suffix in (".dat", ".mat") for path in paths):
        return headers
    return [path for path in paths if path not in headers] or headers
