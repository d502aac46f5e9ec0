"""Resource limits of one API process, and their enforcement on request bodies.

docs/operator/access.md lists these limits. uvicorn_limits.py and server.py enforce those on connections.
"""

import asyncio
import time

from starlette.types import Message, Receive

from neurobeat_service.api.errors import http_error

KIB = 2**10
MIB = 2**20
GIB = 2**30

# Connections.
MAX_CONNECTIONS = 4096
MAX_TLS_HANDSHAKES = 1024
MAX_PIPELINED_REQUESTS = 16
IDLE_TIMEOUT_S = 75
SEND_TIMEOUT_S = 120  # For a client that has stopped reading.

# The URL and headers of a request.
MAX_HEADER_BYTES = 32 * KIB
HEADER_TIMEOUT_S = 10.0
MAX_QUERY_PARAMETERS = 1000
MAX_QUERY_DAYS = 100

# Request bodies and websocket messages.
MAX_SMALL_BODY_BYTES = 64 * KIB
MAX_POST_BYTES = 16 * MIB
MAX_UPLOAD_BYTES = 4 * GIB
MAX_RESERVED_BYTES = 128 * MIB  # For all large bodies and messages together.
MIN_BYTES_PER_S = KIB
BODY_TIMEOUT_S = 30.0  # How far a body may fall behind the minimum speed.

# Websockets.
MAX_WEBSOCKETS = 3000
MAX_INGEST_WEBSOCKETS_PER_TOKEN = 1500
MAX_OTHER_WEBSOCKETS_PER_TOKEN = 500
PING_INTERVAL_S = 20.0

# Sign-in.
MAX_WRONG_TOKENS_PER_MINUTE = 20
MAX_TRACKED_ADDRESSES = 10_000


class MemoryReservation:
    """One request's or one websocket's share of the memory quota for large bodies and messages."""

    # The sum of all reservations in this process.
    _total_bytes = 0

    def __init__(self) -> None:
        self._bytes = 0

    def resize(self, size_bytes: int) -> bool:
        """Set the size of the reservation, or return False if the quota has no room for it.

        A small size is not counted and always fits, so that backfills cannot block live data.
        """
        counted_bytes = size_bytes if size_bytes > MAX_SMALL_BODY_BYTES else 0
        growth_bytes = counted_bytes - self._bytes
        if growth_bytes > 0 and MemoryReservation._total_bytes + growth_bytes > MAX_RESERVED_BYTES:
            return False
        MemoryReservation._total_bytes += growth_bytes
        self._bytes = counted_bytes
        return True


class LimitedBody:
    """A wrapper of ASGI `receive` that limits a body's size, memory and slowness, with or without a Content-Length."""

    def __init__(self, receive: Receive, max_bytes: int, *, is_streamed: bool) -> None:
        self._receive = receive
        self._max_bytes = max_bytes
        self._is_streamed = is_streamed
        self._reservation = MemoryReservation()
        self._received_bytes = 0
        self._expected_bytes = 0
        self._timeout_s = BODY_TIMEOUT_S
        self._is_complete = False

    def reserve(self, size_bytes: int) -> None:
        """Reserve memory for a body of at least this size, or raise HTTPException if that exceeds a limit."""
        if size_bytes <= self._expected_bytes:
            return
        self._expected_bytes = size_bytes
        if size_bytes > self._max_bytes:
            raise http_error("body_size", f"The body of this request may be at most {_format_size(self._max_bytes)}.")
        if not self._is_streamed and not self._reservation.resize(size_bytes):
            raise http_error("held_bytes", "Many large bodies are being read. Send the same request again.")

    async def receive(self) -> Message:
        """Return the next part of the body, or raise HTTPException if the body is too large or too slow."""
        # After the body, a route listens only to learn that the client has disconnected.
        if self._is_complete:
            return await self._receive()
        started_s = time.monotonic()
        try:
            async with asyncio.timeout(self._timeout_s):
                message = await self._receive()
        except TimeoutError:
            raise http_error("slow_body", "The body came too slowly. Send the same request again.") from None
        size_bytes = len(message.get("body", b""))
        self._is_complete = not message.get("more_body")
        # The timeout shrinks while the body is slower than the minimum speed, and recovers while it is faster.
        gained_s = size_bytes / MIN_BYTES_PER_S - (time.monotonic() - started_s)
        self._timeout_s = min(self._timeout_s + gained_s, BODY_TIMEOUT_S)
        self._received_bytes += size_bytes
        self.reserve(self._received_bytes)
        return message

    def release(self) -> None:
        """Return the reserved memory to the quota."""
        self._reservation.resize(0)


def _format_size(size_bytes: int) -> str:
    units = {"GiB": GIB, "MiB": MIB, "KiB": KIB}
    return next(f"{size_bytes // unit} {name}" for name, unit in units.items() if size_bytes >= unit)
