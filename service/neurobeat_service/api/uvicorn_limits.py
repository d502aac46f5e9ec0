"""uvicorn's HTTP protocol, with the limits that it lacks.

With httptools it bounds neither a request's head, nor the wait for one, nor pipelined requests. Its limit on
connections acts only once a head is whole.

uvicorn's websocket protocol, which has one limit on messages for all routes, and none on their total.
"""

import asyncio
from collections import deque
from typing import Any

import httptools
from starlette.status import WS_1013_TRY_AGAIN_LATER
from uvicorn._types import ASGI3Application, ASGIReceiveEvent, ASGISendEvent
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol, RequestResponseCycle
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from neurobeat_service.api import limits
from neurobeat_service.api.errors import http_error, problem
from neurobeat_service.api.limits import Holding, rule_for


class BoundedHttp(HttpToolsProtocol):
    _deadline: asyncio.TimerHandle | None = None
    _running: RequestResponseCycle | None = None
    _unparsed_bytes = 0
    _is_in_head = False

    @property
    def is_idle(self) -> bool:
        return self.cycle is None or self.cycle.response_complete

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        is_full = len(self.connections) >= limits.CONNECTIONS and not self._close_an_idle_one()
        super().connection_made(transport)
        self._await_head()
        if is_full:
            self._refuse("connections", f"The service has {limits.CONNECTIONS} connections open. Try again.")

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_waiting()
        self._abandon()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._unparsed_bytes += len(data)
        self._unset_keepalive_if_required()
        self._parse(data)
        if self._unparsed_bytes > limits.HEAD_BYTES:
            self._refuse_head()
        # This also ends the body of a refused request, which uvicorn would read and drop for ever.
        elif self.is_idle and self in self.connections:
            self._await_head()

    def on_message_begin(self) -> None:
        self._is_in_head = True
        super().on_message_begin()

    def on_header(self, name: bytes, value: bytes) -> None:
        # uvicorn would add a chunked body's trailers to the headers, where no proxy has checked them.
        if self._is_in_head:
            super().on_header(name, value)

    def on_headers_complete(self) -> None:
        self._stop_waiting()
        self._unparsed_bytes, self._is_in_head = 0, False
        if len(self.url) + sum(len(name) + len(value) + 4 for name, value in self.headers) > limits.HEAD_BYTES:
            self._refuse_head()
        elif len(self.pipeline) >= limits.PIPELINED:
            self._refuse("malformed", f"At most {limits.PIPELINED} requests may wait on one connection.")
        if self.transport.is_closing():
            # The one way to stop the parser.
            raise ConnectionAbortedError
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._unparsed_bytes = 0
        super().on_body(body)

    def _should_upgrade(self) -> bool:
        # So that uvicorn starts no request that offers an upgrade. `_parse` sees to those.
        return True

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: ASGI3Application) -> None:
        self._running = cycle
        super()._start_asgi_task(cycle, app)

    def _parse(self, data: bytes) -> None:
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            if self.scope["method"] == "CONNECT":
                self._refuse("malformed", "This is no proxy.")
            elif self._get_upgrade() == b"websocket" and self.is_idle:
                self.handle_websocket_upgrade()
            else:
                self._parse_without_upgrade(data[upgrade.args[0] :])
        except httptools.HttpParserError:
            self._refuse("malformed", "That is not an HTTP/1.1 request.")

    def _parse_without_upgrade(self, rest: bytes) -> None:
        """Java's client and `curl --http2` offer HTTP/2 this way, and uvicorn would drop their body."""
        lines = [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
        self.parser = httptools.HttpRequestParser(self)
        self._parse(b"\r\n".join([b"%s %s HTTP/1.1" % (self.scope["method"].encode(), self.url), *lines, b"", rest]))

    def _close_an_idle_one(self) -> bool:
        """So that connections which ask nothing cannot keep a feed out."""
        idle = next((other for other in self.connections if isinstance(other, BoundedHttp) and other.is_idle), None)
        if idle:
            self.connections.discard(idle)
            idle.transport.close()
        return idle is not None

    def _await_head(self) -> None:
        self._deadline = self._deadline or self.loop.call_later(limits.HEAD_S, self._give_up)

    def _stop_waiting(self) -> None:
        if self._deadline:
            self._deadline.cancel()
            self._deadline = None

    def _give_up(self) -> None:
        if self._is_in_head:
            self._refuse("slow_head", f"A request's headers must all come within {limits.HEAD_S:g} s.")
        self.transport.close()

    def _refuse_head(self) -> None:
        self._refuse("head_size", f"Address and headers hold at most {limits.HEAD_BYTES // limits.KIB} KiB.")

    def _refuse(self, reason: str, detail: str) -> None:
        if self.transport.is_closing():
            return
        refused = http_error(reason, detail)
        reply = problem(refused.status_code, detail, headers={**(refused.headers or {}), "Connection": "close"})
        if not (self._running and self._running.response_started and not self._running.response_complete):
            head = b"".join(b"%s: %s\r\n" % header for header in reply.raw_headers)
            self.transport.write(STATUS_LINE[reply.status_code] + head + b"\r\n" + reply.body)
        self._abandon()
        self.transport.close()

    def _abandon(self) -> None:
        # uvicorn tells only the last of pipelined requests, and the one under way would write to a closed socket.
        if self._running and not self._running.response_complete:
            self._running.disconnected = True
            self._running.message_event.set()


_FRAME_OVERHEAD_BYTES = 64


class BoundedWebSocket(WebSocketsSansIOProtocol):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._holding, self._whole_bytes = Holding(), 0
        self._queued_sizes: deque[int] = deque()
        self._taken_bytes = self._heard_bytes = 0
        self._has_read_on = False

    def connection_lost(self, exc: Exception | None) -> None:
        self._holding.resize(0)
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._heard_bytes += len(data)
        super().data_received(data)
        # uvicorn answers pings whether or not the client reads.
        if not self.writable.is_set() and self.transport.get_write_buffer_size() > limits.MIB:
            self.transport.abort()
        elif not self._hold() and not self.transport.is_closing():
            refused = http_error("held_bytes", "Many large messages are being read. Connect and send it again.")
            self.close_sent = True
            self.conn.fail(WS_1013_TRY_AGAIN_LATER, refused.detail)
            self.transport.write(b"".join(self.conn.data_to_send()))
            self.transport.close()

    def send_receive_event_to_app(self) -> None:
        if not self.close_sent:
            self._queued_sizes.append(sum(map(len, self.frames)))
            self._whole_bytes += self._queued_sizes[-1]
        super().send_receive_event_to_app()

    def keepalive_timeout(self) -> None:
        # The pong of a gateway that is catching up waits behind its messages, and uvicorn would take it for dead.
        if self.read_paused or self._has_read_on or self._heard_bytes >= limits.SLOWEST_BYTES_PER_S * limits.PING_S:
            self._heard_bytes, self._has_read_on = 0, False
            self.pong_timer = self.loop.call_later(limits.PING_S, self.keepalive_timeout)
        else:
            super().keepalive_timeout()

    def send_keepalive_ping(self) -> None:
        self._heard_bytes, self._has_read_on = 0, False
        super().send_keepalive_ping()

    async def receive(self) -> ASGIReceiveEvent:
        # A route that asks for a message is done with the one before.
        self._whole_bytes, self._taken_bytes = self._whole_bytes - self._taken_bytes, 0
        if not self.disconnected:
            self._hold()
        event = await super().receive()
        if event["type"] == "websocket.receive":
            self._taken_bytes, self._has_read_on = self._queued_sizes.popleft(), True
        return event

    async def send(self, message: ASGISendEvent) -> None:
        if message["type"] == "websocket.accept":
            self.conn.max_message_size = rule_for("WS", self.scope["path"])[0].most_bytes
        await super().send(message)

    def _hold(self) -> bool:
        fragments = (self.conn.current_size or 0) + _FRAME_OVERHEAD_BYTES * len(self.frames)
        return self._holding.resize(self._whole_bytes + fragments + len(self.conn.reader.buffer))
