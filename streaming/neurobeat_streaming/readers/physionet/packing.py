"""The ways in which WFDB packs integers into bytes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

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
