"""The open websockets: how many there may be, and closing those whose token has ended."""

import asyncio
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from starlette.types import Message, Receive, Scope, Send

from neurobeat_service.access import limits
from neurobeat_service.access.callers import Caller
from neurobeat_service.access.credentials import SUBPROTOCOL, Credentials
from neurobeat_service.access.keyring import Keyring
from neurobeat_service.access.refusals import refusal

SIGNED_OUT = 4401
_LOOK_EVERY_S = 0.5


class Socket:
    """Stands between a route and its client. Once it is shut, the route finds that the client has gone."""

    def __init__(self, scope: Scope, receive: Receive, send: Send, credentials: Credentials) -> None:
        self._receive, self._send, self.credentials = receive, send, credentials
        self._subprotocol = SUBPROTOCOL if SUBPROTOCOL in scope["subprotocols"] else None
        self._is_accepted = False
        self._closing: asyncio.Task[None] | None = None

    async def receive(self) -> Message:
        message = await self._receive()
        return {"type": "websocket.disconnect", "code": SIGNED_OUT} if self._closing else message

    async def send(self, message: Message) -> None:
        if self._closing:
            raise ConnectionAbortedError
        if message["type"] == "websocket.accept":
            await self._send({**message, "subprotocol": message.get("subprotocol") or self._subprotocol})
            self._is_accepted = True
        else:
            await self._send(message)

    def shut(self) -> None:
        if self._is_accepted and not self._closing:
            # In a task, since a client that does not read holds up every send.
            self._closing = asyncio.create_task(self._close())

    async def _close(self) -> None:
        reason = "The token has expired or was revoked, or its session has ended."
        # The client or the route may have closed it first.
        with suppress(OSError, RuntimeError):
            await self._send({"type": "websocket.close", "code": SIGNED_OUT, "reason": reason})


class Sockets:
    def __init__(self, keyring: Keyring) -> None:
        self._keyring = keyring
        self._open: set[Socket] = set()
        self._counts: Counter[tuple[str, bool]] = Counter()

    @contextmanager
    def holding(self, socket: Socket, caller: Caller, *, is_feeding: bool) -> Iterator[None]:
        most = limits.FEEDING_SOCKETS_PER_TOKEN if is_feeding else limits.OTHER_SOCKETS_PER_TOKEN
        if self._counts[caller.id, is_feeding] >= most:
            raise refusal("websockets", f"This token has {most} such websockets open. Close one first.", 5)
        if len(self._open) >= limits.WEBSOCKETS:
            raise refusal("websockets", f"The service has {limits.WEBSOCKETS} websockets open. Try again.", 5)
        self._open.add(socket)
        self._counts[caller.id, is_feeding] += 1
        try:
            # What a send on a shut socket raises, where the route has not caught it.
            with suppress(ConnectionAbortedError):
                yield
        finally:
            self._open.remove(socket)
            self._counts[caller.id, is_feeding] -= 1

    async def shut_lapsed(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            for socket in self._open:
                if self._keyring.find(socket.credentials) is None:
                    socket.shut()
