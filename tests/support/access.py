"""HTTP, websocket and raw TCP clients for tests, and an extra API server on a running service's database and queue."""

import base64
import socket
import threading
from contextlib import contextmanager

import httpx
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from neurobeat_service.api.server import create_server
from neurobeat_service.settings import Settings
from tests.support.processes import until


def grant(server, role, name=None, **more):
    """Create a token with a role, and return the API's reply."""
    return server.send("POST", "/tokens", {"name": name or f"a {role}", "role": role, **more})


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def client(url, token=None, **options):
    return httpx.Client(
        base_url=f"{url}/api/v1", headers=token and bearer(token), trust_env=False, timeout=60, **options
    )


def call(url, token, method, path, **options):
    """Make one request on a new connection, without checking the TLS certificate."""
    with client(url, token, verify=False) as caller:
        return caller.request(method, path, **options)


def session_cookie(reply):
    """Return the Cookie header for the session that a sign-in reply began."""
    return {"Cookie": reply.raise_for_status().headers["set-cookie"].partition(";")[0]}


def as_subprotocols(token):
    """Encode a token as websocket subprotocols, as a browser sends it."""
    return ["neurobeat", "bearer." + base64.urlsafe_b64encode(token.encode()).decode().rstrip("=")]


def websocket(url, headers, path="/api/v1/live?beds=nobody", **options):
    return connect(f"ws{url.removeprefix('http')}{path}", additional_headers=headers, proxy=None, **options)


def handshake(*arguments, **options):
    """Open a websocket, and return the HTTP status of its handshake."""
    try:
        with websocket(*arguments, **options):
            return 101
    except InvalidStatus as refused:
        return refused.response.status_code


def post_headers(path, *lines):
    return "\r\n".join([f"POST /api/v1{path} HTTP/1.1", "Host: x", *lines, "", ""]).encode()


def upgrade_request(bed, token):
    """Return the raw request that opens a bed's ingest websocket."""
    lines = [
        "Connection: Upgrade",
        "Upgrade: websocket",
        "Sec-WebSocket-Version: 13",
        f"Sec-WebSocket-Key: {'A' * 22}==",
    ]
    return post_headers(f"/beds/{bed}/samples", f"Authorization: Bearer {token}", *lines).replace(b"POST", b"GET")


def raw_connection(url, data=b""):
    connection = socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])), timeout=30)
    connection.sendall(data)
    return connection


def read_status(connection):
    return int(connection.recv(2**16).split()[1])


def request_status(url, data):
    """Send a raw request, and return the HTTP status of the reply."""
    with raw_connection(url, data) as connection:
        return read_status(connection)


def data_dir(server):
    return server.log.parent / "data"


@contextmanager
def extra_api(server, **settings):
    """Run another API server and yield its URL. It runs in a thread of this process, so tests can lower its limits."""
    api = create_server(Settings(**{"data_dir": data_dir(server), "admin_token": server.token} | settings))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        thread = threading.Thread(target=api.run, args=([listener],))
        thread.start()
        try:
            until(lambda: api.started)
            yield f"{'https' if 'tls_cert' in settings else 'http'}://127.0.0.1:{port}"
        finally:
            api.should_exit = True
            thread.join()
