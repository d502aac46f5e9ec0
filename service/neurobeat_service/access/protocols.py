"""uvicorn's protocols, with the limits that they lack.

With httptools it bounds neither a request's head, nor the wait for one, nor pipelined requests. Its limit on
connections acts only once a head is whole, and its limit on a websocket message is one for all routes.
"""

import asyncio
from typing import Any

from fastapi import HTTPException
from uvicorn._types import ASGIReceiveEvent, ASGISendEvent
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from neurobeat_service.access import limits
from neurobeat_service.access.holding import Holding
from neurobeat_service.access.refusals import REFUSALS, refusal
from neurobeat_service.access.rules import rule_for
from neurobeat_service.api.problems import problem

_TRY_AGAIN_LATER = 1013
_FRAME_OVERHEAD_BYTES = 64


class BoundedHttp(HttpToolsProtocol):
    _deadline: asyncio.TimerHandle | None = None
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
            self._refuse(refusal("connections", f"The service has {limits.CONNECTIONS} connections open. Try again."))

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_waiting()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._unparsed_bytes += len(data)
        super().data_received(data)
        if self._unparsed_bytes > limits.HEAD_BYTES:
            self._refuse_head()
        # This also ends the body of a refused request, which uvicorn would read and drop for ever.
        elif self.is_idle and self in self.connections:
            self._await_head()

    def on_message_begin(self) -> None:
        self._is_in_head = True
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._stop_waiting()
        self._unparsed_bytes, self._is_in_head = 0, False
        if len(self.url) + sum(len(name) + len(value) + 4 for name, value in self.headers) > limits.HEAD_BYTES:
            self._refuse_head()
        elif len(self.pipeline) >= limits.PIPELINED:
            self._refuse(refusal("malformed", f"At most {limits.PIPELINED} requests may wait on one connection."))
        if self.transport.is_closing():
            # The one way to stop the parser.
            raise ConnectionAbortedError
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._unparsed_bytes = 0
        super().on_body(body)

    def send_400_response(self, msg: str) -> None:
        if not self.transport.is_closing():
            self._refuse(refusal("malformed", "That is not an HTTP/1.1 request."))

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
            self._refuse(refusal("slow_head", f"A request's headers must all come within {limits.HEAD_S:g} s."))
        self.transport.close()

    def _refuse_head(self) -> None:
        if not self.transport.is_closing():
            self._refuse(refusal("head_size", f"Address and headers hold at most {limits.HEAD_BYTES // 1024} KiB."))

    def _refuse(self, refused: HTTPException) -> None:
        reply = problem(refused.status_code, refused.detail, headers={**(refused.headers or {}), "Connection": "close"})
        head = b"".join(b"%s: %s\r\n" % header for header in reply.raw_headers)
        if not self.transport.is_closing() and (self.is_idle or not self.cycle.response_started):
            self.transport.write(STATUS_LINE[reply.status_code] + head + b"\r\n" + reply.body)
        if not self.is_idle:
            self.cycle.disconnected = True
        self.transport.close()


class BoundedWebSocket(WebSocketsSansIOProtocol):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._holding, self._whole_bytes = Holding(), 0

    def connection_lost(self, exc: Exception | None) -> None:
        self._holding.resize(0)
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        # uvicorn answers pings whether or not the client reads.
        if not self.writable.is_set() and self.transport.get_write_buffer_size() > limits.MIB:
            self.transport.abort()
        elif not self._hold() and not self.transport.is_closing():
            REFUSALS.labels("held_bytes").inc()
            self.conn.fail(_TRY_AGAIN_LATER, "Many large messages are being read. Connect and send it again.")
            self.transport.write(b"".join(self.conn.data_to_send()))
            self.transport.close()

    def send_receive_event_to_app(self) -> None:
        self._whole_bytes += sum(map(len, self.frames))
        super().send_receive_event_to_app()

    async def receive(self) -> ASGIReceiveEvent:
        if self.queue.empty() and not self.disconnected:
            self._whole_bytes = 0
            self._hold()
        return await super().receive()

    async def send(self, message: ASGISendEvent) -> None:
        if message["type"] == "websocket.accept":
            self.conn.max_message_size = rule_for("WS", self.scope["path"])[0].most_bytes
        await super().send(message)

    def _hold(self) -> bool:
        fragments = (self.conn.current_size or 0) + _FRAME_OVERHEAD_BYTES * len(self.frames)
        return self._holding.resize(self._whole_bytes + fragments + len(self.conn.reader.buffer))
