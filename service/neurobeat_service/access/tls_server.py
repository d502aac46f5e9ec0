"""uvicorn's server, with limits on TLS handshakes.

uvicorn meets a connection only after its handshake, so those that stall in one could take every file descriptor.
"""

import asyncio
import socket
import ssl
from contextlib import suppress

import uvicorn

from neurobeat_service.access import limits
from neurobeat_service.access.http_protocol import BoundedHttp
from neurobeat_streaming.transport.tallies import count

_REST_S = 0.1


class TlsServer(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, context: ssl.SSLContext) -> None:
        super().__init__(config)
        self._context = context
        self._accepting: list[asyncio.Task[None]] = []
        self._handshakes: dict[socket.socket, asyncio.Task[None]] = {}

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup([])
        self._accepting = [asyncio.create_task(self._accept(listener)) for listener in sockets or []]

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        for task in self._accepting:
            task.cancel()
        await asyncio.gather(*self._accepting, return_exceptions=True)
        await asyncio.gather(*map(self._hang_up, list(self._handshakes)))
        await super().shutdown(sockets)

    async def _accept(self, listener: socket.socket) -> None:
        listener.setblocking(False)
        while True:
            try:
                connection, _ = await asyncio.get_running_loop().sock_accept(listener)
            except OSError:
                # The client has gone, or no descriptor is free just now.
                await asyncio.sleep(_REST_S)
                continue
            self._handshakes[connection] = asyncio.create_task(self._shake_hands(connection))
            if len(self._handshakes) > limits.HANDSHAKES:
                count("refusals", "connections")
                await self._hang_up(next(iter(self._handshakes)))

    async def _shake_hands(self, connection: socket.socket) -> None:
        try:
            with suppress(OSError):
                await asyncio.get_running_loop().connect_accepted_socket(
                    lambda: BoundedHttp(self.config, self.server_state, self.lifespan.state),
                    connection,
                    ssl=self._context,
                    ssl_handshake_timeout=limits.HEAD_S,
                )
        finally:
            del self._handshakes[connection]

    def _hang_up(self, connection: socket.socket) -> asyncio.Task[None]:
        """The event loop owns the socket, and closes it when the handshake fails."""
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
        return self._handshakes[connection]
