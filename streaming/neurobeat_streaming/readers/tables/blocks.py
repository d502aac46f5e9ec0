"""A text file's bytes as blocks of whole lines, from any line on."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from neurobeat_streaming.readers.errors import refusal
from neurobeat_streaming.readers.text.decoding import codec_of
from neurobeat_streaming.readers.text.lines import ENDLESS_LINE

BLOCK_BYTES = 1 << 20

_SAMPLES, _SAMPLE_BYTES = 64, 1 << 14


@dataclass(frozen=True)
class Block:
    """`text` is UTF-8 with LF line ends. Only a file's last line can lack its end, and it is then a block alone."""

    text: bytes
    stop: int

    @property
    def is_ended(self) -> bool:
        return self.text.endswith(b"\n")


def blocks_of(path: Path, start: int = 0, stop: int | None = None) -> Iterator[Block]:
    with path.open("rb") as file:
        codec, mark_bytes = codec_of(file.read(4096))
        at = max(start, mark_bytes)
        while True:
            file.seek(at)
            if not (data := file.read(BLOCK_BYTES if stop is None else max(min(BLOCK_BYTES, stop - at), 0))):
                return
            size = _whole_lines(data, codec)
            if not size and len(data) == BLOCK_BYTES:
                raise refusal(path, ENDLESS_LINE)
            at += size or len(data)
            yield Block(_plain(data[:size] if size else data, codec), at)
            if not size:
                return


def _whole_lines(data: bytes, codec: str) -> int:
    """A CR counts only where there is no LF, which might otherwise be still to come."""
    for end in ("\n".encode(codec), "\r".encode(codec)):
        at = data.rfind(end)
        while at > 0 and at % len(end):
            at = data.rfind(end, 0, at + len(end) - 1)
        if at >= 0:
            return at + len(end)
    return 0


def _plain(data: bytes, codec: str) -> bytes:
    if codec.startswith(("utf-16", "utf-32")) or (codec != "utf-8" and not data.isascii()):
        data = data.decode(codec, "replace").encode()
    if b"\r" not in data:
        return data
    return data.translate(None, b"\r") if data.count(b"\r") == data.count(b"\r\n") else re.sub(rb"\r\n?", b"\n", data)


def sampled_lines(path: Path) -> Iterator[str]:
    """A whole line from each of many places in the file, in order, up to its last."""
    size = path.stat().st_size
    starts = sorted({max(size - _SAMPLE_BYTES, 0) * place // _SAMPLES // 4 * 4 for place in range(_SAMPLES + 1)})
    for start in starts:
        if block := next(blocks_of(path, start, start + _SAMPLE_BYTES + 4), None):
            yield from block.text.decode(errors="replace").split("\n")[1:-1][-3:]
