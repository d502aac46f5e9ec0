"""WFDB signal files: read any range of frames, in each of the storage formats.

A frame holds one or more consecutive samples of every signal in the file.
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
from neurobeat_streaming.readers.wfdb.header import WfdbSignal

Integers = NDArray[np.int64]
Bytes = NDArray[np.uint8]

_DIFFERENCE_FORMAT = 8
_FLAC_FORMAT_BITS = {508: 8, 516: 16, 524: 24}
_FLAC_SUBTYPE_BITS = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}
_SAMPLES_PER_READ = 1 << 20


class SignalFile(Hashable, Protocol):
    """An opened WFDB signal file."""

    frame_count: int
    bits: int  # The width of a sample. The lowest value of that width marks an invalid sample.

    def read(self, first: int, stop: int) -> list[Integers]:
        """Return each signal's samples in a range of frames, in ADC units."""


def is_known_format(storage_format: int) -> bool:
    """Return whether WFDB defines a storage format with this number."""
    return storage_format in _PACKED_FORMATS or storage_format in _FLAC_FORMAT_BITS


def open_signals(path: Path, signals: Sequence[WfdbSignal]) -> SignalFile:
    """Open the file that holds these signals, which must all have the same, known storage format."""
    if signals[0].format in _FLAC_FORMAT_BITS:
        return _FlacFile(path, signals)
    if signals[0].format == _DIFFERENCE_FORMAT:
        return _DifferenceFile(path, signals)
    return _PackedFile(path, signals)


@dataclass(frozen=True)
class _PackedFormat:
    """A storage format in which each group of samples takes a fixed number of bytes."""

    bits: int
    samples_per_group: int
    bytes_per_group: int
    unpack: Callable[[Bytes], Integers]  # Takes one row of bytes for each group.

    def count_samples(self, byte_count: int) -> int:
        return byte_count * self.samples_per_group // self.bytes_per_group


def _sign_extend(values: Integers, bits: int) -> Integers:
    """Read the low bits of each value as a two's complement number."""
    half = 1 << (bits - 1)
    return ((values + half) & (2 * half - 1)) - half


def _unpack_as(dtype: str, offset: int = 0) -> Callable[[Bytes], Integers]:
    """Make the `unpack` function for whole integers, in two's complement or in offset binary."""
    return lambda groups: groups.view(dtype).astype(np.int64) - offset


def _unpack_24(groups: Bytes) -> Integers:
    low, middle, high = groups.T.astype(np.int64)
    return _sign_extend(low | middle << 8 | high << 16, 24)


def _unpack_212(groups: Bytes) -> Integers:
    """Unpack two 12-bit samples from three bytes. The middle byte has the high four bits of each."""
    first, shared, second = groups.T.astype(np.int64)
    return _sign_extend(np.column_stack([first | shared << 8, second | (shared >> 4) << 8]), 12)


def _unpack_310(groups: Bytes) -> Integers:
    """Unpack three 10-bit samples from two 16-bit words. The third sample is in the high five bits of each."""
    first, second = groups.view("<u2").T.astype(np.int64)
    return _sign_extend(np.column_stack([first >> 1, second >> 1, first >> 11 | (second >> 11) << 5]), 10)


def _unpack_311(groups: Bytes) -> Integers:
    """Unpack three 10-bit samples from one 32-bit word."""
    return _sign_extend(groups.view("<u4").astype(np.int64) >> np.array([0, 10, 20]), 10)


_PACKED_FORMATS = {
    _DIFFERENCE_FORMAT: _PackedFormat(32, 1, 1, _unpack_as("i1")),
    16: _PackedFormat(16, 1, 2, _unpack_as("<i2")),
    24: _PackedFormat(24, 1, 3, _unpack_24),
    32: _PackedFormat(32, 1, 4, _unpack_as("<i4")),
    61: _PackedFormat(16, 1, 2, _unpack_as(">i2")),
    80: _PackedFormat(8, 1, 1, _unpack_as("u1", offset=1 << 7)),
    160: _PackedFormat(16, 1, 2, _unpack_as("<u2", offset=1 << 15)),
    212: _PackedFormat(12, 2, 3, _unpack_212),
    310: _PackedFormat(10, 3, 4, _unpack_310),
    311: _PackedFormat(10, 3, 4, _unpack_311),
}


class _PackedFile:
    """A signal file in one of `_PACKED_FORMATS`."""

    def __init__(self, path: Path, signals: Sequence[WfdbSignal]) -> None:
        self._path = path
        self._byte_offset = signals[0].byte_offset
        self._format = _PACKED_FORMATS[signals[0].format]
        # Where each signal's samples start in a frame, and where the frame ends.
        self._signal_edges = list(accumulate((signal.samples_per_frame for signal in signals), initial=0))
        self._frame_size = self._signal_edges[-1]
        data_bytes = max(path.stat().st_size - self._byte_offset, 0)
        self.frame_count = self._format.count_samples(data_bytes) // self._frame_size
        self.bits = self._format.bits

    def read(self, first: int, stop: int) -> list[Integers]:
        samples = self._read_samples(first * self._frame_size, (stop - first) * self._frame_size)
        frames = samples.reshape(-1, self._frame_size)
        return [frames[:, left:right].ravel() for left, right in pairwise(self._signal_edges)]

    def _read_samples(self, first: int, count: int) -> Integers:
        first_group, skipped = divmod(first, self._format.samples_per_group)
        group_count = -(-(skipped + count) // self._format.samples_per_group)  # The division rounds up.
        # A file may end inside a group, and then the bytes that it lacks stay zero.
        groups = np.zeros((group_count, self._format.bytes_per_group), np.uint8)
        with self._path.open("rb") as file:
            file.seek(self._byte_offset + first_group * self._format.bytes_per_group)
            bytes_read = file.readinto(groups.reshape(-1).data)
        if self._format.count_samples(bytes_read) < skipped + count:
            raise read_error(self._path, "it became shorter while it was being read. Read it again.")
        return self._format.unpack(groups).ravel()[skipped : skipped + count]


class _DifferenceFile(_PackedFile):
    """A signal file in format 8, which stores first differences. Their sums are carried from one read to the next."""

    def __init__(self, path: Path, signals: Sequence[WfdbSignal]) -> None:
        super().__init__(path, signals)
        # Each is a frame, and the value of each signal just before it.
        self._initial_state = 0, [signal.initial_value for signal in signals]
        self._last_state = self._initial_state

    def read(self, first: int, stop: int) -> list[Integers]:
        known_frame, values = self._last_state if self._last_state[0] <= first else self._initial_state
        frames_per_read = max(_SAMPLES_PER_READ // self._frame_size, 1)
        for start in range(known_frame, first, frames_per_read):
            skipped = super().read(start, min(start + frames_per_read, first))
            values = [value + int(differences.sum()) for value, differences in zip(values, skipped, strict=True)]
        self._last_state = first, values
        wanted = super().read(first, stop)
        return [value + differences.cumsum() for value, differences in zip(values, wanted, strict=True)]


class _FlacFile:
    """A signal file in format 508, 516 or 524, which is compressed with FLAC."""

    def __init__(self, path: Path, signals: Sequence[WfdbSignal]) -> None:
        self._path = path
        self._sample_offset = signals[0].byte_offset  # In these formats, the field counts samples.
        self._samples_per_frame = signals[0].samples_per_frame
        self.bits = _FLAC_FORMAT_BITS[signals[0].format]
        has_one_rate = all(signal.samples_per_frame == self._samples_per_frame for signal in signals)
        with self._open() as sound:
            stored_bits = _FLAC_SUBTYPE_BITS.get(sound.subtype, 32)
            if stored_bits > self.bits or sound.channels != len(signals) or not has_one_rate:
                raise read_error(path, "it does not hold the signals that its header lists. Get both files again.")
            self._shift_bits = 32 - stored_bits  # soundfile scales the samples up to 32 bits.
            self.frame_count = max(int(sound.frames) - self._sample_offset, 0) // self._samples_per_frame

    def read(self, first: int, stop: int) -> list[Integers]:
        count = (stop - first) * self._samples_per_frame
        with self._open() as sound:
            sound.seek(self._sample_offset + first * self._samples_per_frame)
            samples = sound.read(count, dtype="int32", always_2d=True)
        if len(samples) < count:
            raise read_error(self._path, "its FLAC data ends early. Get the file again.")
        return list(samples.T.astype(np.int64) >> self._shift_bits)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        """Open the file as a `soundfile.SoundFile`, and raise that library's errors as ReadError."""
        import soundfile  # type: ignore[import-untyped, unused-ignore]

        with self._path.open("rb") as file:
            if file.read(4) != b"fLaC":
                raise read_error(self._path, "it is not FLAC, though its header says so. Get both files again.")
        try:
            with soundfile.SoundFile(bytes(self._path.absolute())) as sound:
                yield sound
        except soundfile.SoundFileError as error:
            raise read_error(self._path, "its FLAC data is damaged or cut off. Get the file again.") from error
