"""The ways in which WFDB packs integers into bytes.

Reads any run of frames from one WFDB signal file.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.readers.errors import read_error
from neurobeat_streaming.readers.wfdb.header import Signal

Integers = NDArray[np.int64]
Bytes = NDArray[np.uint8]


@dataclass(frozen=True)
class Packing:
    """`unpack` takes a row of bytes for each group of samples. The lowest value of `bits` marks a missing sample."""

    bits: int
    group_samples: int
    group_bytes: int
    unpack: Callable[[Bytes], Integers]

    def samples_in(self, byte_count: int) -> int:
        return byte_count * self.group_samples // self.group_bytes


def _signed(values: Integers, bits: int) -> Integers:
    half = 1 << (bits - 1)
    return ((values + half) & (2 * half - 1)) - half


def _plain(dtype: str, zero: int = 0) -> Callable[[Bytes], Integers]:
    return lambda groups: groups.view(dtype).astype(np.int64) - zero


def _unpack_24(groups: Bytes) -> Integers:
    low, middle, high = groups.T.astype(np.int64)
    return _signed(low | middle << 8 | high << 16, 24)


def _unpack_212(groups: Bytes) -> Integers:
    first, shared, second = groups.T.astype(np.int64)
    return _signed(np.column_stack([first | shared << 8, second | shared >> 4 << 8]), 12)


def _unpack_310(groups: Bytes) -> Integers:
    first, second = groups.view("<u2").T.astype(np.int64)
    return _signed(np.column_stack([first >> 1, second >> 1, first >> 11 | second >> 11 << 5]), 10)


def _unpack_311(groups: Bytes) -> Integers:
    return _signed(groups.view("<u4").astype(np.int64) >> np.array([0, 10, 20]), 10)


DIFFERENCES = 8
FLAC_BITS = {508: 8, 516: 16, 524: 24}
PACKINGS = {
    DIFFERENCES: Packing(32, 1, 1, _plain("i1")),
    16: Packing(16, 1, 2, _plain("<i2")),
    24: Packing(24, 1, 3, _unpack_24),
    32: Packing(32, 1, 4, _plain("<i4")),
    61: Packing(16, 1, 2, _plain(">i2")),
    80: Packing(8, 1, 1, _plain("u1", 1 << 7)),
    160: Packing(16, 1, 2, _plain("<u2", 1 << 15)),
    212: Packing(12, 2, 3, _unpack_212),
    310: Packing(10, 3, 4, _unpack_310),
    311: Packing(10, 3, 4, _unpack_311),
}

_SUMMED_AT_ONCE = 1 << 20


class SignalFile(Hashable, Protocol):
    frames: int
    bits: int

    def read(self, first: int, stop: int) -> list[Integers]:
        """Each signal's stored samples in these frames."""


def open_signals(path: Path, signals: Sequence[Signal]) -> SignalFile:
    if signals[0].format in FLAC_BITS:
        return _Flac(path, signals)
    return _Differences(path, signals) if signals[0].format == DIFFERENCES else _Packed(path, signals)


class _Packed:
    def __init__(self, path: Path, signals: Sequence[Signal]) -> None:
        self._path, self._offset, self._packing = path, signals[0].offset, PACKINGS[signals[0].format]
        self._edges = list(accumulate((signal.width for signal in signals), initial=0))
        self.frames = self._packing.samples_in(max(path.stat().st_size - self._offset, 0)) // self._edges[-1]
        self.bits = self._packing.bits

    def read(self, first: int, stop: int) -> list[Integers]:
        width = self._edges[-1]
        frames = self._samples(first * width, (stop - first) * width).reshape(-1, width)
        return [frames[:, left:right].ravel() for left, right in pairwise(self._edges)]

    def _samples(self, first: int, count: int) -> Integers:
        packing = self._packing
        group, extra = divmod(first, packing.group_samples)
        # A file may end inside a group, so the bytes that it lacks stay zero.
        groups = np.zeros((-(-(extra + count) // packing.group_samples), packing.group_bytes), np.uint8)
        with self._path.open("rb") as file:
            file.seek(self._offset + group * packing.group_bytes)
            if packing.samples_in(file.readinto(groups.reshape(-1).data)) < extra + count:
                raise read_error(self._path, "it became shorter while it was being read. Read it again.")
        return packing.unpack(groups).ravel()[extra : extra + count]


class _Differences(_Packed):
    """Each sample is stored as its step from the one before, so the level is carried from read to read."""

    def __init__(self, path: Path, signals: Sequence[Signal]) -> None:
        super().__init__(path, signals)
        self._origin = self._known = 0, [signal.first for signal in signals]

    def read(self, first: int, stop: int) -> list[Integers]:
        frame, levels = self._known if self._known[0] <= first else self._origin
        step = max(_SUMMED_AT_ONCE // self._edges[-1], 1)
        for start in range(frame, first, step):
            skipped = super().read(start, min(start + step, first))
            levels = [level + int(steps.sum()) for level, steps in zip(levels, skipped, strict=True)]
        self._known = first, levels
        return [level + steps.cumsum() for level, steps in zip(levels, super().read(first, stop), strict=True)]


class _Flac:
    def __init__(self, path: Path, signals: Sequence[Signal]) -> None:
        self._path, self._offset, self._width = path, signals[0].offset, signals[0].width
        self.bits = FLAC_BITS[signals[0].format]
        with self._opened() as sound:
            stored_bits = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}.get(sound.subtype, 32)
            shape = sound.channels, {self._width}
            if stored_bits > self.bits or shape != (len(signals), {signal.width for signal in signals}):
                raise read_error(path, "it does not hold the signals that its header lists. Get both files again.")
            self._shift = 32 - stored_bits
            self.frames = max(int(sound.frames) - self._offset, 0) // self._width

    def read(self, first: int, stop: int) -> list[Integers]:
        with self._opened() as sound:
            sound.seek(self._offset + first * self._width)
            samples = sound.read((stop - first) * self._width, dtype="int32", always_2d=True)
        if len(samples) < (stop - first) * self._width:
            raise read_error(self._path, "its FLAC data ends early. Get the file again.")
        return list(samples.T.astype(np.int64) >> self._shift)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import soundfile  # type: ignore[import-untyped, unused-ignore]

        with self._path.open("rb") as file:
            if file.read(4) != b"fLaC":
                raise read_error(self._path, "it is not FLAC, though its header says so. Get both files again.")
        try:
            with soundfile.SoundFile(bytes(self._path.absolute())) as sound:
                yield sound
        except soundfile.SoundFileError as error:
            raise read_error(self._path, "its FLAC data is damaged or cut off. Get the file again.") from error
