"""Turns stages and events into bytes and back. Unlike pickle, it builds only the classes marked as saved."""

import dataclasses
from typing import Any, TypeVar

import msgpack
import numpy as np

FORMAT_VERSION = 1

_ARRAY, _OBJECT = 1, 2
_T = TypeVar("_T")
_classes: dict[str, type] = {}


class FormatError(ValueError):
    """The bytes were not written by this version of the format."""


def saved(cls: type[_T]) -> type[_T]:
    """Mark a dataclass whose fields are its whole state. Its name and its fields' names become part of the format.

    A field holds None, a bool, int, float, str or bytes, an array, a saved object, or a list or dict of these.
    """
    if cls.__name__ in _classes:
        raise TypeError(f"Two saved classes are named {cls.__name__}.")
    _classes[cls.__name__] = cls
    return cls


def dump(value: object) -> bytes:
    return bytes([FORMAT_VERSION]) + _pack(value)


def load(data: bytes) -> Any:
    if data[:1] != bytes([FORMAT_VERSION]):
        found = data[0] if data else None
        raise FormatError(f"Saved data has format {found}, and this version reads {FORMAT_VERSION}. Upgrade neurobeat.")
    return _unpack(data[1:])


def _pack(value: object) -> bytes:
    return bytes(msgpack.packb(value, default=_encode))


def _unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=_decode, strict_map_key=False)


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return msgpack.ExtType(_ARRAY, _pack([value.dtype.str, value.shape, value.tobytes()]))
    if isinstance(value, np.generic):
        return value.item()
    name = type(value).__name__
    if _classes.get(name) is not type(value) or not dataclasses.is_dataclass(value):
        raise TypeError(f"{name} is not marked as saved.")
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return msgpack.ExtType(_OBJECT, _pack([name, fields]))


def _decode(code: int, data: bytes) -> Any:
    if code == _ARRAY:
        dtype, shape, raw = _unpack(data)
        return np.frombuffer(raw, dtype).reshape(shape).copy()
    name, fields = _unpack(data)
    return _classes[name](**fields)
