"""Framing for the Minimal Lower Layer Protocol (MLLP), which carries HL7 messages over TCP.

A frame is a start block byte (0x0B), the message, an end block byte (0x1C) and a carriage return.
"""

from dataclasses import dataclass

MAX_FRAME_BYTES = 4 * 2**20

_START_BLOCK = b"\x0b"
_END_BLOCK = b"\x1c"


@dataclass(frozen=True)
class MllpFrame:
    """The content of one frame."""

    content: bytes
    is_too_long: bool = False  # If so, `content` is only its beginning.

    @property
    def text(self) -> str:
        """The content decoded as UTF-8, or else as Latin-1."""
        try:
            return self.content.decode("utf-8-sig")
        except UnicodeDecodeError:
            return self.content.decode("latin-1")


class MllpDecoder:
    """Finds the frames in a stream of bytes, however the network splits or joins them."""

    def __init__(self) -> None:
        self._partial: bytearray | None = None  # None between frames.
        # Whether the last push had text outside any frame, or cut short a frame that had no end block.
        self.has_unframed_data = False

    def push(self, data: bytes) -> list[MllpFrame]:
        """Take the next bytes, and return the frames that they complete."""
        self.has_unframed_data = False
        continuation, *new_frames = data.split(_START_BLOCK)
        frames = self._append(continuation)
        for piece in new_frames:
            if self._partial:
                self.has_unframed_data = True
            self._partial = bytearray()
            frames += self._append(piece)
        return frames

    def _append(self, piece: bytes) -> list[MllpFrame]:
        """Add bytes that hold no start block to the current frame, and return the frame if they end it."""
        if self._partial is None:
            if piece.strip():
                self.has_unframed_data = True
            return []
        content, end_block, rest = piece.partition(_END_BLOCK)
        # One byte over the limit is kept, to show that the frame was too long.
        self._partial += content[: MAX_FRAME_BYTES + 1 - len(self._partial)]
        if not end_block:
            return []
        frame = MllpFrame(bytes(self._partial), is_too_long=len(self._partial) > MAX_FRAME_BYTES)
        self._partial = None
        return [frame, *self._append(rest)]


def encode_frame(message: str) -> bytes:
    """Wrap a message in an MLLP frame."""
    return _START_BLOCK + message.encode() + _END_BLOCK + b"\r"
