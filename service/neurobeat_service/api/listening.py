"""Runs the API on a socket."""

import resource
import socket
import sys

import uvicorn

from neurobeat_service.access import limits
from neurobeat_service.access.http_protocol import BoundedHttp
from neurobeat_service.access.tls import server_context
from neurobeat_service.access.tls_server import TlsServer
from neurobeat_service.access.websocket_protocol import BoundedWebSocket
from neurobeat_service.api.app import create_app
from neurobeat_service.settings import Settings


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
