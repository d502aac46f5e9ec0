"""MLLP frames, however the network cuts or joins them."""

from dataclasses import dataclass

LONGEST_FRAME = 4 * 2**20

_START, _END = b"\x0b", b"\x1c"


@dataclass(frozen=True)
class Frame:
    """A frame that was too long has only its beginning."""

    content: bytes
    is_too_long: bool = False


class Deframer:
    """`has_strays` says that the last push had text outside any frame, or a frame that never ended."""

    def __init__(self) -> None:
        self._open: bytearray | None = None
        self.has_strays = False

    def push(self, data: bytes) -> list[Frame]:
        self.has_strays = False
        first, *others = data.split(_START)
        frames = self._extend(first)
        for piece in others:
            self.has_strays |= bool(self._open)
            self._open = bytearray()
            frames += self._extend(piece)
        return frames

    def _extend(self, piece: bytes) -> list[Frame]:
        if self._open is None:
            self.has_strays |= bool(piece.strip())
            return []
        content, end, rest = piece.partition(_END)
        self._open += content[: LONGEST_FRAME + 1 - len(self._open)]
        if not end:
            return []
        frame, self._open = Frame(bytes(self._open), len(self._open) > LONGEST_FRAME), None
        return [frame, *self._extend(rest)]


def framed(text: str) -> bytes:
    return _START + text.encode() + _END + b"\r"
