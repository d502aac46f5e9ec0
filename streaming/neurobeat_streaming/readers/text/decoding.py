"""The one place where bytes become text. Numbers are ASCII in every code page, so a wrong guess only affects titles."""

import codecs
import re
from io import TextIOWrapper
from pathlib import Path
from typing import TextIO

_HEAD_BYTES = 4096
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def open_decoded(path: Path) -> TextIO:
    with path.open("rb") as file:
        codec, mark_bytes = codec_of(file.read(_HEAD_BYTES))
    (file := path.open("rb")).seek(mark_bytes)
    return TextIOWrapper(file, codec, errors="replace")


def decoded(head: bytes) -> str:
    codec, mark_bytes = codec_of(head)
    return head[mark_bytes:].decode(codec, "replace")


def is_text(head: bytes) -> bool:
    # A logger that loses power leaves zeros at the end of its file.
    return bool(text := decoded(head).rstrip("\0")) and not _CONTROL.search(text)


def codec_of(head: bytes) -> tuple[str, int]:
    """And the length of the file's byte-order mark."""
    return next(((codec, len(mark)) for mark, codec in _MARKS.items() if head.startswith(mark)), (_unmarked(head), 0))


def _unmarked(head: bytes) -> str:
    body = head.rstrip(b"\0")
    for encoding, high_bytes in (("utf-16-le", body[1::2]), ("utf-16-be", body[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
