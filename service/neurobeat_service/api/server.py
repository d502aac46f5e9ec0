"""uvicorn's server, with limits on TLS handshakes.

uvicorn meets a connection only after its handshake, so those that stall in one could take every file descriptor.

Runs the API on a socket.
"""

import asyncio
import resource
import socket
import ssl
import sys
from contextlib import suppress

import uvicorn

from neurobeat_service.api import limits
from neurobeat_service.api.app import create_app
from neurobeat_service.api.uvicorn_limits import BoundedHttp, BoundedWebSocket
from neurobeat_service.settings import Settings
from neurobeat_service.tls import server_context
from neurobeat_streaming.transport.health import increment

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
                increment("refusals", "connections")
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


def run_api(settings: Settings, listener_fd: int) -> None:
    allow_open_files()
    # While a query's thread computes, each read and write of the event loop waits this long for the interpreter.
    sys.setswitchinterval(0.0002)
    listener = socket.socket(fileno=listener_fd)
    # Closing waits for what is unsent, so only the kernel can drop a client that has stopped reading. Linux only.
    if option := getattr(socket, "TCP_USER_TIMEOUT", None):
        listener.setsockopt(socket.IPPROTO_TCP, option, limits.UNREAD_S * 1000)
    api_server(settings).run([listener])


def api_server(settings: Settings) -> uvicorn.Server:
    config = uvicorn.Config(
        create_app(settings),
        http=BoundedHttp,
        ws=BoundedWebSocket,
        proxy_headers=bool(settings.proxies),
        forwarded_allow_ips=settings.proxies,
        server_header=False,
        log_config=None,
        # Its warnings are all about faulty requests, which /metrics counts and anyone could fill the log with.
        log_level="error",
        # Addresses name beds.
        access_log=False,
        # Until a socket is let in, and then as its route has it.
        ws_max_size=limits.SMALL_BODY_BYTES,
        # One read of deflated messages can unpack to a thousand times its size.
        ws_per_message_deflate=False,
        ws_ping_interval=limits.PING_S,
        ws_ping_timeout=limits.PING_S,
        timeout_keep_alive=limits.IDLE_S,
        timeout_graceful_shutdown=3,
    )
    return TlsServer(config, tls) if (tls := server_context(settings)) else uvicorn.Server(config)


def allow_open_files(count: int = 2 * limits.CONNECTIONS) -> None:
    """The usual soft limit of 1,024 is too few for a large ward."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < count:
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (count if hard == resource.RLIM_INFINITY else min(count, hard), hard)
        )
