"""The memory that large bodies and messages take while they are read and worked on."""

from neurobeat_service.access import limits


class Holding:
    """One request's or one websocket's part of the process's total."""

    _total_bytes = 0

    def __init__(self) -> None:
        self._bytes = 0

    def resize(self, size_bytes: int) -> bool:
        """False if there is no room. A small one always fits, so that backfills cannot crowd out live data."""
        counted = size_bytes if size_bytes > limits.SMALL_BODY_BYTES else 0
        if counted > self._bytes and Holding._total_bytes + counted - self._bytes > limits.HELD_BYTES:
            return False
        Holding._total_bytes += counted - self._bytes
        self._bytes = counted
        return True
