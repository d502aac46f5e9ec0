"""The one place where bytes become text. Numbers are ASCII in every code page, so a wrong guess only affects titles."""

import codecs
import re
from pathlib import Path
from typing import TextIO

_HEAD_BYTES = 4096
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def open_decoded(path: Path) -> TextIO:
    with path.open("rb") as file:
        encoding = _encoding(file.read(_HEAD_BYTES))
    return path.open(encoding=encoding, errors="replace")


def decoded(head: bytes) -> str:
    return head.decode(_encoding(head), "replace")


def is_text(head: bytes) -> bool:
    # A logger that loses power leaves zeros at the end of its file.
    return bool(text := decoded(head).rstrip("\0")) and not _CONTROL.search(text)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    body = head.rstrip(b"\0")
    for encoding, high_bytes in (("utf-16-le", body[1::2]), ("utf-16-be", body[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
