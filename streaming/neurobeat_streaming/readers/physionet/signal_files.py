"""Reads any run of frames from one WFDB signal file."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from neurobeat_streaming.readers.errors import refusal
from neurobeat_streaming.readers.physionet.header import Signal
from neurobeat_streaming.readers.physionet.packing import DIFFERENCES, FLAC_BITS, PACKINGS, Integers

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
                raise refusal(self._path, "it became shorter while it was being read. Read it again.")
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
                raise refusal(path, "it does not hold the signals that its header lists. Get both files again.")
            self._shift = 32 - stored_bits
            self.frames = max(int(sound.frames) - self._offset, 0) // self._width

    def read(self, first: int, stop: int) -> list[Integers]:
        with self._opened() as sound:
            sound.seek(self._offset + first * self._width)
            samples = sound.read((stop - first) * self._width, dtype="int32", always_2d=True)
        if len(samples) < (stop - first) * self._width:
            raise refusal(self._path, "its FLAC data ends early. Get the file again.")
        return list(samples.T.astype(np.int64) >> self._shift)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import soundfile  # type: ignore[import-untyped, unused-ignore]

        with self._path.open("rb") as file:
            if file.read(4) != b"fLaC":
                raise refusal(self._path, "it is not FLAC, though its header says so. Get both files again.")
        try:
            with soundfile.SoundFile(bytes(self._path.absolute())) as sound:
                yield sound
        except soundfile.SoundFileError as error:
            raise refusal(self._path, "its FLAC data is damaged or cut off. Get the file again.") from error
