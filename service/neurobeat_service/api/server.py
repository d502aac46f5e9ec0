"""The uvicorn server that runs the API on a listening socket, with or without TLS."""

import asyncio
import resource
import socket
import ssl
import sys
from contextlib import suppress

import uvicorn

from neurobeat_service.api import limits
from neurobeat_service.api.app import create_app
from neurobeat_service.api.uvicorn_limits import LimitedHttpProtocol, LimitedWebSocketProtocol
from neurobeat_service.settings import Settings
from neurobeat_service.tls import server_context
from neurobeat_streaming.transport.metrics import increment

# While a query's thread computes, each read and write of the event loop waits this long for the GIL.
_GIL_SWITCH_INTERVAL_S = 0.0002
_ACCEPT_RETRY_DELAY_S = 0.1
_SHUTDOWN_TIMEOUT_S = 3


def run_api(settings: Settings, listener_fd: int) -> None:
    """Serve the API on an inherited listening socket until the process is told to stop."""
    raise_open_file_limit()
    sys.setswitchinterval(_GIL_SWITCH_INTERVAL_S)
    listener = socket.socket(fileno=listener_fd)
    # Closing a connection waits for unsent data, so only the kernel can drop a client that has stopped reading.
    # The option exists only on Linux.
    if option := getattr(socket, "TCP_USER_TIMEOUT", None):
        timeout_ms = limits.SEND_TIMEOUT_S * 1000
        listener.setsockopt(socket.IPPROTO_TCP, option, timeout_ms)
    create_server(settings).run([listener])


def create_server(settings: Settings) -> uvicorn.Server:
    """Build the server for the API. It uses TLS if the settings name a certificate."""
    config = uvicorn.Config(
        create_app(settings),
        http=LimitedHttpProtocol,
        ws=LimitedWebSocketProtocol,
        proxy_headers=bool(settings.proxies),
        forwarded_allow_ips=settings.proxies,
        server_header=False,
        log_config=None,
        # uvicorn's warnings are all about faulty requests. /metrics counts those, and anyone could flood the log.
        log_level="error",
        # URLs contain bed ids.
        access_log=False,
        # This holds until a websocket is accepted. Then its route's own limit applies.
        ws_max_size=limits.MAX_SMALL_BODY_BYTES,
        # One read of compressed messages can expand to a thousand times its size.
        ws_per_message_deflate=False,
        ws_ping_interval=limits.PING_INTERVAL_S,
        ws_ping_timeout=limits.PING_INTERVAL_S,
        timeout_keep_alive=limits.IDLE_TIMEOUT_S,
        timeout_graceful_shutdown=_SHUTDOWN_TIMEOUT_S,
    )
    ssl_context = server_context(settings)
    return TlsServer(config, ssl_context) if ssl_context else uvicorn.Server(config)


def raise_open_file_limit(count: int = 2 * limits.MAX_CONNECTIONS) -> None:
    """Raise the soft limit on open files towards `count`. The usual limit of 1,024 is too low for a large ward."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < count:
        new_soft = count if hard == resource.RLIM_INFINITY else min(count, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (new_soft, hard))


class TlsServer(uvicorn.Server):
    """A uvicorn server that accepts connections itself, to limit the number and duration of TLS handshakes.

    uvicorn sees a connection only after its handshake, so stalled handshakes could use up all file descriptors.
    """

    def __init__(self, config: uvicorn.Config, ssl_context: ssl.SSLContext) -> None:
        super().__init__(config)
        self._ssl_context = ssl_context
        self._accept_tasks: list[asyncio.Task[None]] = []
        # The handshakes in progress, oldest first.
        self._handshakes: dict[socket.socket, asyncio.Task[None]] = {}

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        """Start uvicorn with no listeners, and accept on the sockets here."""
        await super().startup([])
        self._accept_tasks = [asyncio.create_task(self._accept_forever(listener)) for listener in sockets or []]

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Stop accepting, abort the handshakes in progress, and shut uvicorn down."""
        for task in self._accept_tasks:
            task.cancel()
        await asyncio.gather(*self._accept_tasks, return_exceptions=True)
        await asyncio.gather(*map(self._abort_handshake, list(self._handshakes)))
        await super().shutdown(sockets)

    async def _accept_forever(self, listener: socket.socket) -> None:
        listener.setblocking(False)
        while True:
            try:
                connection, _ = await asyncio.get_running_loop().sock_accept(listener)
            except OSError:
                # The client has disconnected, or no file descriptor is free at the moment.
                await asyncio.sleep(_ACCEPT_RETRY_DELAY_S)
                continue
            self._handshakes[connection] = asyncio.create_task(self._handshake(connection))
            if len(self._handshakes) > limits.MAX_TLS_HANDSHAKES:
                increment("refusals", "connections")
                oldest = next(iter(self._handshakes))
                await self._abort_handshake(oldest)

    async def _handshake(self, connection: socket.socket) -> None:
        """Do the TLS handshake, and pass the connection to the HTTP protocol."""
        try:
            with suppress(OSError):
                await asyncio.get_running_loop().connect_accepted_socket(
                    lambda: LimitedHttpProtocol(self.config, self.server_state, self.lifespan.state),
                    connection,
                    ssl=self._ssl_context,
                    ssl_handshake_timeout=limits.HEADER_TIMEOUT_S,
                )
        finally:
            del self._handshakes[connection]

    def _abort_handshake(self, connection: socket.socket) -> asyncio.Task[None]:
        """Make a handshake fail, and return its task. The event loop owns the socket, and closes it on that failure."""
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
        return self._handshakes[connection]
