"""Subclasses of uvicorn's HTTP and websocket protocols that add the limits which uvicorn lacks."""

import asyncio
from collections import deque
from typing import Any

import httptools
from starlette.status import WS_1013_TRY_AGAIN_LATER
from uvicorn._types import ASGI3Application, ASGIReceiveEvent, ASGISendEvent
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol, RequestResponseCycle
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from neurobeat_service.api import limits
from neurobeat_service.api.errors import http_error, problem_response
from neurobeat_service.api.limits import MemoryReservation
from neurobeat_service.api.permissions import match_route

_HEADER_OVERHEAD_BYTES = len(b": \r\n")
_FRAME_OVERHEAD_BYTES = 64
_MAX_WRITE_BUFFER_BYTES = limits.MIB


class LimitedHttpProtocol(HttpToolsProtocol):
    """uvicorn's HTTP protocol, with limits on connections, header size, header time and pipelined requests.

    With httptools, uvicorn has none of the last three. Its own limit on connections applies only after a request's
    headers are complete.
    """

    _header_timer: asyncio.TimerHandle | None = None
    # The request that the application is serving. uvicorn's `cycle` is the last request that was parsed.
    _running_cycle: RequestResponseCycle | None = None
    # The bytes received since the parser last delivered complete headers or a part of a body.
    _unparsed_bytes = 0
    _is_reading_headers = False

    @property
    def is_idle(self) -> bool:
        """Whether no request is waiting for its response."""
        return self.cycle is None or self.cycle.response_complete

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        """Accept a connection. At the limit, close an idle connection for it, or else refuse it."""
        is_full = len(self.connections) >= limits.MAX_CONNECTIONS and not self._close_idle_connection()
        super().connection_made(transport)
        self._start_header_timer()
        if is_full:
            self._refuse("connections", f"The service has {limits.MAX_CONNECTIONS} connections open. Try again.")

    def connection_lost(self, exc: Exception | None) -> None:
        """Stop the timer, and tell the running request that its client has disconnected."""
        self._cancel_header_timer()
        self._disconnect_running_cycle()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        """Parse the data, and refuse a request whose unfinished headers are already too large."""
        self._unparsed_bytes += len(data)
        self._unset_keepalive_if_required()
        self._parse(data)
        if self._unparsed_bytes > limits.MAX_HEADER_BYTES:
            self._refuse_large_headers()
        elif self.is_idle and self in self.connections:
            # The timer also ends the body of a refused request, which uvicorn would read and discard without end.
            self._start_header_timer()

    def on_message_begin(self) -> None:
        """Note that the headers of a new request have begun."""
        self._is_reading_headers = True
        super().on_message_begin()

    def on_header(self, name: bytes, value: bytes) -> None:
        """Keep a header, but ignore the trailers of a chunked body.

        uvicorn would add trailers to the headers, although no proxy has checked them.
        """
        if self._is_reading_headers:
            super().on_header(name, value)

    def on_headers_complete(self) -> None:
        """Start the request, unless its headers are too large or too many requests are waiting."""
        self._cancel_header_timer()
        self._unparsed_bytes = 0
        self._is_reading_headers = False
        header_bytes = sum(len(name) + len(value) + _HEADER_OVERHEAD_BYTES for name, value in self.headers)
        if len(self.url) + header_bytes > limits.MAX_HEADER_BYTES:
            self._refuse_large_headers()
        elif len(self.pipeline) >= limits.MAX_PIPELINED_REQUESTS:
            self._refuse("malformed", f"At most {limits.MAX_PIPELINED_REQUESTS} requests may wait on one connection.")
        if self.transport.is_closing():
            # An exception is the only way to stop the parser.
            raise ConnectionAbortedError
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        """Pass on a part of the body, which does not count towards the header limit."""
        self._unparsed_bytes = 0
        super().on_body(body)

    def _should_upgrade(self) -> bool:
        # This keeps uvicorn from starting any request that offers an upgrade. `_parse` handles those.
        return True

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: ASGI3Application) -> None:
        self._running_cycle = cycle
        super()._start_asgi_task(cycle, app)

    def _parse(self, data: bytes) -> None:
        """Feed the parser, and handle upgrade offers and malformed requests."""
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            if self.scope["method"] == "CONNECT":
                self._refuse("malformed", "This service is not a proxy.")
            elif self._get_upgrade() == b"websocket" and self.is_idle:
                self.handle_websocket_upgrade()
            else:
                body_offset = upgrade.args[0]
                self._parse_without_upgrade(data[body_offset:])
        except httptools.HttpParserError:
            self._refuse("malformed", "That is not an HTTP/1.1 request.")

    def _parse_without_upgrade(self, remaining: bytes) -> None:
        """Parse the request again without its Upgrade header.

        Java's HTTP client and `curl --http2` offer HTTP/2 in that header, and uvicorn would drop their body.
        """
        request_line = b"%s %s HTTP/1.1" % (self.scope["method"].encode(), self.url)
        header_lines = [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
        self.parser = httptools.HttpRequestParser(self)
        self._parse(b"\r\n".join([request_line, *header_lines, b"", remaining]))

    def _close_idle_connection(self) -> bool:
        """Close one idle connection, so that such connections cannot keep a feed out. Return whether there was one."""
        for other in self.connections:
            if isinstance(other, LimitedHttpProtocol) and other.is_idle:
                self.connections.discard(other)
                other.transport.close()
                return True
        return False

    def _start_header_timer(self) -> None:
        if self._header_timer is None:
            self._header_timer = self.loop.call_later(limits.HEADER_TIMEOUT_S, self._on_header_timeout)

    def _cancel_header_timer(self) -> None:
        if self._header_timer:
            self._header_timer.cancel()
            self._header_timer = None

    def _on_header_timeout(self) -> None:
        if self._is_reading_headers:
            self._refuse("slow_head", f"A request's headers must all come within {limits.HEADER_TIMEOUT_S:g} s.")
        self.transport.close()

    def _refuse_large_headers(self) -> None:
        max_kib = limits.MAX_HEADER_BYTES // limits.KIB
        self._refuse("head_size", f"The URL and headers together may be at most {max_kib} KiB.")

    def _refuse(self, reason: str, detail: str) -> None:
        """Send a problem document, unless another response is partly sent, and close the connection."""
        if self.transport.is_closing():
            return
        error = http_error(reason, detail)
        response = problem_response(error.status_code, detail, headers={**(error.headers or {}), "Connection": "close"})
        cycle = self._running_cycle
        is_responding = cycle is not None and cycle.response_started and not cycle.response_complete
        if not is_responding:
            header_lines = b"".join(b"%s: %s\r\n" % header for header in response.raw_headers)
            self.transport.write(STATUS_LINE[response.status_code] + header_lines + b"\r\n" + response.body)
        self._disconnect_running_cycle()
        self.transport.close()

    def _disconnect_running_cycle(self) -> None:
        # uvicorn tells only the last pipelined request of a disconnect. The running one would write to a closed socket.
        cycle = self._running_cycle
        if cycle and not cycle.response_complete:
            cycle.disconnected = True
            cycle.message_event.set()


class LimitedWebSocketProtocol(WebSocketsSansIOProtocol):
    """uvicorn's websocket protocol, with a message size limit for each route and a shared memory quota.

    uvicorn has one size limit for all routes, and no limit on the total.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._reservation = MemoryReservation()
        # The sizes of the complete messages that wait for the route.
        self._queued_sizes: deque[int] = deque()
        # The size of the message that the route is processing.
        self._current_message_bytes = 0
        # The size of the queued messages and the current one together.
        self._message_bytes = 0
        # Signs of life since the last ping, or since the last extension of its timeout.
        self._recent_bytes = 0
        self._has_recent_message = False

    def connection_lost(self, exc: Exception | None) -> None:
        """Return the reserved memory to the quota."""
        self._reservation.resize(0)
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        """Parse the data, and close the connection if it needs too much memory."""
        self._recent_bytes += len(data)
        super().data_received(data)
        # uvicorn answers pings even if the client does not read, so the write buffer could grow without limit.
        if not self.writable.is_set() and self.transport.get_write_buffer_size() > _MAX_WRITE_BUFFER_BYTES:
            self.transport.abort()
        elif not self._update_reservation() and not self.transport.is_closing():
            error = http_error("held_bytes", "Many large messages are being read. Connect and send it again.")
            self.close_sent = True
            self.conn.fail(WS_1013_TRY_AGAIN_LATER, error.detail)
            self.transport.write(b"".join(self.conn.data_to_send()))
            self.transport.close()

    def send_receive_event_to_app(self) -> None:
        """Queue a complete message for the route, and count its size."""
        if not self.close_sent:
            size_bytes = sum(map(len, self.frames))
            self._queued_sizes.append(size_bytes)
            self._message_bytes += size_bytes
        super().send_receive_event_to_app()

    def keepalive_timeout(self) -> None:
        """Close the connection for a missing pong, unless the client's messages are still being read.

        The pong of a gateway that is catching up waits behind its messages, and uvicorn would take it for dead.
        """
        is_sending = self._recent_bytes >= limits.MIN_BYTES_PER_S * limits.PING_INTERVAL_S
        if self.read_paused or self._has_recent_message or is_sending:
            self._reset_activity()
            self.pong_timer = self.loop.call_later(limits.PING_INTERVAL_S, self.keepalive_timeout)
        else:
            super().keepalive_timeout()

    def send_keepalive_ping(self) -> None:
        """Send a ping, and start to watch for signs of life."""
        self._reset_activity()
        super().send_keepalive_ping()

    async def receive(self) -> ASGIReceiveEvent:
        """Give the route its next event, and release the memory of the message that it has finished."""
        self._message_bytes -= self._current_message_bytes
        self._current_message_bytes = 0
        if not self.disconnected:
            self._update_reservation()
        event = await super().receive()
        if event["type"] == "websocket.receive":
            self._current_message_bytes = self._queued_sizes.popleft()
            self._has_recent_message = True
        return event

    async def send(self, message: ASGISendEvent) -> None:
        """Send the route's event. When the route accepts the websocket, apply its message size limit."""
        if message["type"] == "websocket.accept":
            policy, _ = match_route("WS", self.scope["path"])
            self.conn.max_message_size = policy.max_bytes
        await super().send(message)

    def _reset_activity(self) -> None:
        self._recent_bytes = 0
        self._has_recent_message = False

    def _update_reservation(self) -> bool:
        """Reserve memory for complete messages, fragments and unparsed bytes. Return False if there is no room."""
        fragment_bytes = (self.conn.current_size or 0) + _FRAME_OVERHEAD_BYTES * len(self.frames)
        return self._reservation.resize(self._message_bytes + fragment_bytes + len(self.conn.reader.buffer))
