"""The whole service as children of this process."""

import logging
import os
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

import httpx
import redis

from neurobeat_service.data_folder import DataFolder, database_url, redis_url
from neurobeat_service.errors import RefusalError
from neurobeat_service.settings import Settings
from neurobeat_service.store.database import Database
from neurobeat_service.supervision.children import Child, stop_all
from neurobeat_service.supervision.valkey import valkey_command
from neurobeat_streaming.transport.connection import connect, is_durable

log = logging.getLogger(__name__)

_POLL_S = 0.1


@dataclass(frozen=True)
class Service:
    url: str
    children: list[Child]
    stop: threading.Event
    hl7_port: int | None

    def tend(self) -> bool:
        """Keep the children running for a moment. False once we are told to stop."""
        if self.stop.is_set():
            return False
        for child in self.children:
            child.tend()
        return not self.stop.wait(_POLL_S)

    def wait_for(self, path: str) -> bool:
        # Our own socket, under a certificate that is made out to another name.
        with httpx.Client(base_url=self.url, trust_env=False, timeout=1, verify=False) as client:
            while self.tend():
                try:
                    if client.get(path).is_success:
                        return True
                except httpx.TransportError:
                    continue
        return False


@contextmanager
def running(settings: Settings, stop: threading.Event) -> Iterator[Service]:
    """The caller holds the data folder."""
    folder = DataFolder(settings.data_dir)
    with ExitStack() as stack:
        # Ours, not the API's: a taken port is refused at once, and callers queue while the API restarts.
        listener = stack.enter_context(_listen(settings.host, settings.port, "--host or --port"))
        hl7 = None
        if settings.hl7_port is not None:
            hl7_host = settings.hl7_host or settings.host
            hl7 = stack.enter_context(_listen(hl7_host, settings.hl7_port, "--hl7-host or --hl7-port"))
        with closing(Database(database_url(settings))) as database:
            database.migrate()
        queue = stack.enter_context(queue_running(settings, stop))
        roles = _roles(settings, folder, listener.fileno(), hl7.fileno() if hl7 else None)
        stack.callback(stop_all, roles)
        url = _url("https" if settings.tls_cert else "http", listener)
        yield Service(url, queue + roles, stop, hl7.getsockname()[1] if hl7 else None)


@contextmanager
def queue_running(settings: Settings, stop: threading.Event) -> Iterator[list[Child]]:
    """Wait until Redis answers. The list has the built-in server, if that is the one."""
    folder = DataFolder(settings.data_dir)
    queue = [] if settings.redis_url else [Child("Valkey server", valkey_command(folder), dict(os.environ))]
    try:
        _wait_for_redis(settings, queue, stop)
        yield queue
    finally:
        stop_all(queue)


def _listen(host: str, port: int, flags: str) -> socket.socket:
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=2048
        )
    except OSError as error:
        raise RefusalError(f"Cannot listen on {host}, port {port}: {error.strerror}. Set {flags}.") from None


def _url(scheme: str, listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def _wait_for_redis(settings: Settings, embedded: list[Child], stop: threading.Event) -> None:
    for server in embedded:
        server.tend()
    with closing(connect(redis_url(settings))) as client:
        while not stop.is_set():
            try:
                client.ping()
                break
            except redis.RedisError as error:
                if embedded and not embedded[0].is_running:
                    log_file = DataFolder(settings.data_dir).queue / "valkey.log"
                    raise RefusalError(f"The built-in Valkey did not start. See {log_file}.") from None
                if not embedded and not isinstance(error, redis.BusyLoadingError):
                    raise RefusalError(f"Redis cannot be used: {error} Check --redis-url.") from None
                stop.wait(_POLL_S)
        if not stop.is_set() and not is_durable(client):
            log.warning(
                "Redis may lose samples: it does not show `appendonly yes`, `appendfsync always` and no eviction."
            )


def _roles(settings: Settings, folder: DataFolder, listener_fd: int, hl7_fd: int | None) -> list[Child]:
    program, environment = [sys.executable, "-P", "-m", "neurobeat_service"], settings.environment()
    children = [Child("API", [*program, "api", "--fd", str(listener_fd)], environment, (listener_fd,))]
    for place, role in enumerate(["monitor", "recorder", *["fitter"] * settings.fitters] if settings.workers else []):
        # The same name after a restart, so that it gets its partitions back without waiting to be missed.
        name = f"{socket.gethostname()}-{folder.fingerprint}-{place}"
        children.append(Child(role, [*program, "worker", role, "--name", name], environment))
    if hl7_fd is not None:
        children.append(Child("feed reader", [*program, "feeds", "--fd", str(hl7_fd)], environment, (hl7_fd,)))
    elif settings.watch:
        children.append(Child("feed reader", [*program, "feeds"], environment))
    if settings.export_dir:
        children.append(Child("exporter", [*program, "exporter"], environment))
    return children
