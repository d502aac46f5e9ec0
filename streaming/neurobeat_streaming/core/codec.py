"""The stored format of monitor state and stream entries: a version byte, then MessagePack.

Unlike pickle, it builds only the dataclasses that are marked with `@saved`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

import msgpack
import numpy as np

FORMAT_VERSION = 1

# MessagePack extension types.
_ARRAY = 1
_OBJECT = 2

_T = TypeVar("_T")
_classes: dict[str, type] = {}
_layouts: dict[type, tuple[str, tuple[str, ...]]] = {}


class FormatError(ValueError):
    """Saved data that this version cannot read, though another version can.

    The data is not at fault, so a worker must leave it waiting and never move it to the dead-letter queue.
    """

    @classmethod
    def for_problem(cls, problem: str) -> Self:
        """Make the error from a phrase such as "has the unknown class X", with advice on how to go on."""
        return cls(f"Saved data {problem}. Run the version of neurobeat that wrote it, or a later one.")


def saved(*, name: str) -> Callable[[type[_T]], type[_T]]:
    """Mark a dataclass whose fields are its whole state, so that `dump` and `load` accept it.

    `name` and the names of the fields are stored, and can never change. The class itself may be renamed or moved.
    A field holds None, a bool, int, float, str or bytes, an array, a saved object, or a list or dict of these.
    """

    def register(cls: type[_T]) -> type[_T]:
        if name in _classes:
            raise TypeError(f"Two classes are saved as {name}.")
        _classes[name] = cls
        _layouts[cls] = name, tuple(field.name for field in dataclasses.fields(cls))  # type: ignore[arg-type]
        return cls

    return register


def dump(value: object) -> bytes:
    """Encode a value in the current format."""
    return bytes([FORMAT_VERSION]) + _pack(value)


def load(data: bytes) -> Any:
    """Decode what `dump` wrote. The caller declares the type of the result.

    Raises `FormatError` for a newer version, and for a class or field that this version does not know.
    """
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


def _encode(value: object) -> object:
    if isinstance(value, np.ndarray):
        return msgpack.ExtType(_ARRAY, _pack([value.dtype.str, value.shape, value.tobytes()]))
    if isinstance(value, np.generic):
        return value.item()
    if (layout := _layouts.get(type(value))) is None:
        raise TypeError(f"{type(value).__name__} is not marked as saved.")
    name, fields = layout
    return msgpack.ExtType(_OBJECT, _pack([name, {field: getattr(value, field) for field in fields}]))


def _decode(code: int, data: bytes) -> object:
    if code == _ARRAY:
        dtype, shape, raw = _unpack(data)
        return np.frombuffer(raw, dtype).reshape(shape).copy()
    name, values = _unpack(data)
    if name not in _classes:
        raise FormatError.for_problem(f"has the unknown class {name!r:.60}")
    try:
        return _classes[name](**values)
    except TypeError:
        _check_fields(name, values)
        raise


def _check_fields(name: str, values: dict[str, object]) -> None:
    fields = dataclasses.fields(_classes[name])
    if unknown := values.keys() - {field.name for field in fields}:
        raise FormatError.for_problem(f"has the unknown field {min(unknown)!r:.60} in {name}")
    required = {field.name for field in fields if field.default is field.default_factory is dataclasses.MISSING}
    if missing := required - values.keys():
        raise FormatError.for_problem(f"lacks the field {min(missing)!r} in {name}")
