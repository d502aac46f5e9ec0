"""Turns stages and events into bytes and back. Unlike pickle, it builds only the classes marked as saved."""

import dataclasses
from typing import Any, TypeVar

import msgpack
import numpy as np

FORMAT_VERSION = 1

_ARRAY, _OBJECT = 1, 2
_T = TypeVar("_T")
_classes: dict[str, type] = {}
_fields: dict[type, tuple[str, ...]] = {}


class FormatError(ValueError):
    """The bytes were written by a newer version."""


def saved(cls: type[_T]) -> type[_T]:
    """Mark a dataclass whose fields are its whole state. Its name and its fields' names become part of the format.

    A field holds None, a bool, int, float, str or bytes, an array, a saved object, or a list or dict of these.
    """
    if cls.__name__ in _classes:
        raise TypeError(f"Two saved classes are named {cls.__name__}.")
    _classes[cls.__name__] = cls
    _fields[cls] = tuple(field.name for field in dataclasses.fields(cls))  # type: ignore[arg-type]
    return cls


def dump(value: object) -> bytes:
    return bytes([FORMAT_VERSION]) + _pack(value)


def load(data: bytes) -> Any:
    if not data or not 0 < data[0] < 32:
        raise ValueError("The bytes are not saved data.")
    if data[0] > FORMAT_VERSION:
        raise FormatError(
            f"Saved data has format {data[0]}, and this version reads {FORMAT_VERSION}. Upgrade neurobeat."
        )
    return _unpack(data[1:])


def _pack(value: object) -> bytes:
    # The packer's default buffer is far larger than most objects need.
    return bytes(msgpack.Packer(default=_encode, buf_size=1024).pack(value))


def _unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=_decode, strict_map_key=False)


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return msgpack.ExtType(_ARRAY, _pack([value.dtype.str, value.shape, value.tobytes()]))
    if isinstance(value, np.generic):
        return value.item()
    name = type(value).__name__
    if (names := _fields.get(type(value))) is None:
        raise TypeError(f"{name} is not marked as saved.")
    return msgpack.ExtType(_OBJECT, _pack([name, {field: getattr(value, field) for field in names}]))


def _decode(code: int, data: bytes) -> Any:
    if code == _ARRAY:
        dtype, shape, raw = _unpack(data)
        return np.frombuffer(raw, dtype).reshape(shape).copy()
    name, fields = _unpack(data)
    return _classes[name](**fields)
