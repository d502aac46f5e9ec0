"""uvicorn's websocket protocol, which has one limit on messages for all routes, and none on their total."""

from collections import deque
from typing import Any

from starlette.status import WS_1013_TRY_AGAIN_LATER
from uvicorn._types import ASGIReceiveEvent, ASGISendEvent
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from neurobeat_service.access import limits
from neurobeat_service.access.holding import Holding
from neurobeat_service.access.refusals import refusal
from neurobeat_service.access.rules import rule_for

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
            refused = refusal("held_bytes", "Many large messages are being read. Connect and send it again.")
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
