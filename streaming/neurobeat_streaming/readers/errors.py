"""The one error that a reader raises."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class ReadError(ValueError):
    """A file or an option that cannot be used. The message names the place, the cause and how to go on."""


def read_error(path: Path, reason: str, line: int | None = None) -> ReadError:
    return ReadError(f"{path}: {reason}" if line is None else f"{path}, line {line}: {reason}")


def quoted(text: str) -> str:
    """A file's own text, made short and safe for a terminal."""
    return repr(text if len(text) <= 40 else f"{text[:40]}...")


def shown(cell: str) -> str:
    """A faulty cell. Words are not repeated, as they might name the patient."""
    return "the text" if sum(map(str.isalpha, cell)) > 2 else quoted(cell)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's errors into ours."""
    try:
        yield
    except OSError as error:
        raise read_error(path, f"{error.strerror or error}. Check the file and its permissions.") from error
