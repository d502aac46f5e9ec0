"""uvicorn's websocket protocol, which has one limit on messages for all routes, and none on their total."""

from typing import Any

from uvicorn._types import ASGIReceiveEvent, ASGISendEvent
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from neurobeat_service.access import limits
from neurobeat_service.access.holding import Holding
from neurobeat_service.access.refusals import refusal
from neurobeat_service.access.rules import rule_for

_TRY_AGAIN_LATER = 1013
_FRAME_OVERHEAD_BYTES = 64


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
            refused = refusal("held_bytes", "Many large messages are being read. Connect and send it again.")
            self.conn.fail(_TRY_AGAIN_LATER, refused.detail)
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
