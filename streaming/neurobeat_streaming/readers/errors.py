"""`ReadError`, the only error that a reader raises, and the functions that format its messages."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_MAX_QUOTED_CHARS = 40
_MAX_QUOTED_CELL_LETTERS = 2


class ReadError(ValueError):
    """A file or an option cannot be used. The message says where, why and how to go on."""


def read_error(path: Path, reason: str, line: int | None = None) -> ReadError:
    """Make a ReadError whose message starts with the path and, if one is given, the line number."""
    return ReadError(f"{path}: {reason}" if line is None else f"{path}, line {line}: {reason}")


@contextmanager
def wrap_os_errors(path: Path) -> Iterator[None]:
    """Raise any OSError in the block as a ReadError about this file."""
    try:
        yield
    except OSError as error:
        raise read_error(path, f"{error.strerror or error}. Check the file and its permissions.") from error


def quote_text(text: str) -> str:
    """Quote text from a file for a message, truncated and with control characters escaped."""
    return repr(text if len(text) <= _MAX_QUOTED_CHARS else f"{text[:_MAX_QUOTED_CHARS]}...")


def quote_cell(cell: str) -> str:
    """Quote an invalid cell for a message. Words are withheld, because they might name the patient."""
    letters = sum(map(str.isalpha, cell))
    return "the text" if letters > _MAX_QUOTED_CELL_LETTERS else quote_text(cell)


def format_count(count: int, noun: str) -> str:
    """Format a count with its noun, as in "1 event" or "1,200 events"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
