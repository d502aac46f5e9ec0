"""What the commands that read files share."""

from collections.abc import Iterator
from contextlib import contextmanager

from neurobeat_service.errors import RefusalError


@contextmanager
def refusing_bad_files() -> Iterator[None]:
    """A recording is read in pieces, so a fault in it may show long after it is opened."""
    from neurobeat_streaming.readers import ReadError

    try:
        yield
    except ReadError as error:
        raise RefusalError(str(error)) from None
