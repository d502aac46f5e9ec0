"""Authentication and authorization: the middleware that every request passes before it reaches a route.

A request is accepted or refused by its URL and headers, before any of its body is read. This module also throttles
wrong tokens, limits the open websockets, and closes those whose token is no longer valid.
"""

import asyncio
import logging
import math
import time
from collections import Counter, OrderedDict
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from fastapi import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from neurobeat_service.api import limits
from neurobeat_service.api.credentials import REFRESH_INTERVAL_S, Credentials, RawHeaders, TokenCache, read_credentials
from neurobeat_service.api.errors import http_error, problem_response
from neurobeat_service.api.limits import LimitedBody
from neurobeat_service.api.permissions import RoutePolicy, is_api_path, match_route
from neurobeat_service.store.tokens import Caller

log = logging.getLogger(__name__)

# The keys under which the middleware leaves its results in the ASGI scope.
CALLER_KEY = "neurobeat.caller"
CREDENTIALS_KEY = "neurobeat.credentials"

# A browser that offers its token as a subprotocol also offers this one, which is the one that we select.
SUBPROTOCOL = "neurobeat"
CLOSE_SIGNED_OUT = 4401

_MAX_ADDRESS_LENGTH = 64
_WEBSOCKET_RETRY_AFTER_S = 5

_THROTTLE_PERIOD_S = 60
# A gateway that repeats its revoked token is not guessing, and should still be told what is wrong.
_REPEAT_WEIGHT = 1
_GUESS_WEIGHT = 10

_PAGE_HEADERS = [
    (b"x-content-type-options", b"nosniff"),
    (b"x-frame-options", b"DENY"),
    (b"referrer-policy", b"no-referrer"),
]
_API_HEADERS = [*_PAGE_HEADERS, (b"cache-control", b"no-store"), (b"cross-origin-resource-policy", b"same-origin")]


class AuthMiddleware:
    """ASGI middleware that checks each request's origin, token, role, bed and size, and adds security headers."""

    def __init__(
        self, app: ASGIApp, token_cache: TokenCache, websockets: "WebSocketRegistry", origins: Collection[str]
    ) -> None:
        self._app = app
        self._token_cache = token_cache
        self._websockets = websockets
        self._origins = origins
        self._throttle = SignInThrottle()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Authenticate the request, and pass it on or refuse it."""
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        policy, bed = match_route(scope.get("method", "WS"), scope["path"])
        headers: RawHeaders = dict(scope["headers"])
        if scope["type"] == "http":
            send = _with_default_headers(send, _API_HEADERS if is_api_path(scope["path"]) else _PAGE_HEADERS)
        try:
            if policy.roles:
                await self._authorize(scope, headers, policy, bed)
            if scope["query_string"].count(b"&") >= limits.MAX_QUERY_PARAMETERS:
                raise http_error("query_size", f"A query may have at most {limits.MAX_QUERY_PARAMETERS} parameters.")
            if scope["type"] == "http":
                await self._serve_http(scope, receive, send, policy, int(headers.get(b"content-length", 0)))
            else:
                await self._serve_websocket(scope, receive, send, policy)
        except HTTPException as error:
            response = problem_response(error.status_code, error.detail, headers=error.headers)
            await response(scope, receive, send)

    async def _authorize(self, scope: Scope, headers: RawHeaders, policy: RoutePolicy, bed: str | None) -> None:
        """Put the caller in the scope, or raise HTTPException if the caller may not use the route."""
        credentials = read_credentials(scope, headers)
        address = client_address(scope)
        # A browser adds cookies by itself, and lets any page open a websocket.
        needs_origin_check = bool(credentials.cookies) or scope["type"] == "websocket"
        if needs_origin_check and _is_foreign_origin(scope, headers, self._origins):
            raise http_error("origin", "Pages of that site may not call this service. List the site with --origin.")
        caller = self._find_caller(address, credentials) or await self._refresh_and_find_caller(address, credentials)
        if caller.role not in policy.roles:
            roles = " or ".join(policy.roles)
            raise http_error("role", f"This needs the role {roles}, but the token has the role {caller.role}.")
        if bed is not None and caller.beds is not None and bed not in caller.beds:
            raise http_error("bed", "This token is restricted to other beds.")
        scope[CALLER_KEY] = caller
        scope[CREDENTIALS_KEY] = credentials

    def _find_caller(self, address: str, credentials: Credentials) -> Caller | None:
        """Look in the cache. A guessable token counts as unknown if it comes from an address that is guessing."""
        caller = self._token_cache.find(credentials)
        is_guessable = caller is not None and caller.is_guessable and bool(credentials.token_digest)
        if is_guessable and not self._throttle.accept_guessable_token(address):
            return None
        return caller

    async def _refresh_and_find_caller(self, address: str, credentials: Credentials) -> Caller:
        """Refresh the cache and look again, or raise HTTPException with the reason why authentication failed.

        Another process may have created the token or the session a moment ago.
        """
        if not credentials.token_digest and not credentials.cookies:
            raise http_error("no_token", "Send a token in the header `Authorization: Bearer TOKEN`.")
        is_refreshed = await self._token_cache.refresh()
        if caller := self._find_caller(address, credentials):
            return caller
        if credentials.token_digest:
            if wait_s := self._throttle.wait_s(address):
                detail = "Too many wrong tokens came from this address. Check your token."
                raise http_error("failed_sign_ins", detail, wait_s)
            self._throttle.record_failure(address, credentials.token_digest)
        if not is_refreshed:
            raise http_error("tokens_unavailable", "The database is not available to look this token up. Try again.")
        if credentials.token_digest:
            raise http_error("wrong_token", "This token is not known, has expired or was revoked.")
        raise http_error("no_token", "The session has ended. Sign in again.")

    async def _serve_http(
        self, scope: Scope, receive: Receive, send: Send, policy: RoutePolicy, content_length: int
    ) -> None:
        body = LimitedBody(receive, policy.max_bytes, is_streamed=policy.is_streamed)
        try:
            body.reserve(content_length)
            await self._app(scope, body.receive, send)
        finally:
            body.release()

    async def _serve_websocket(self, scope: Scope, receive: Receive, send: Send, policy: RoutePolicy) -> None:
        websocket = AuthenticatedWebSocket(scope, receive, send, scope[CREDENTIALS_KEY])
        with self._websockets.register(websocket, scope[CALLER_KEY], is_ingest="feeder" in policy.roles):
            await self._app(scope, websocket.receive, websocket.send)


@dataclass
class _FailureCount:
    """The wrong tokens that came from one address in one throttle period."""

    period_end_s: float
    weight: int = 0
    last_digest: str = ""

    @property
    def is_at_limit(self) -> bool:
        return self.weight >= limits.MAX_WRONG_TOKENS_PER_MINUTE * _GUESS_WEIGHT


class SignInThrottle:
    """A rate limit on wrong tokens, for each client address."""

    def __init__(self) -> None:
        # The address with the oldest failure comes first.
        self._failures: OrderedDict[str, _FailureCount] = OrderedDict()
        # The addresses that have sent a correct, guessable token while they were not blocked.
        self._trusted: set[str] = set()

    def accept_guessable_token(self, address: str) -> bool:
        """Return whether to accept a token that is correct, but short enough to have been guessed.

        It is accepted from an address that is not blocked, and from one where it has been accepted before.
        """
        if not self.wait_s(address) and len(self._trusted) < limits.MAX_TRACKED_ADDRESSES:
            self._trusted.add(address)
        return address in self._trusted or not self.wait_s(address)

    def wait_s(self, address: str) -> int:
        """Return for how many more seconds the address is blocked, or 0 if it is not blocked."""
        failures = self._failures.get(address)
        if failures is None or not failures.is_at_limit:
            return 0
        return max(math.ceil(failures.period_end_s - time.monotonic()), 0)

    def record_failure(self, address: str, token_digest: str) -> None:
        """Count one wrong token from the address."""
        failures = self._failures.pop(address, None)
        if failures is None or failures.period_end_s <= time.monotonic():
            failures = _FailureCount(time.monotonic() + _THROTTLE_PERIOD_S)
        self._failures[address] = failures
        was_at_limit = failures.is_at_limit
        failures.weight += _REPEAT_WEIGHT if token_digest == failures.last_digest else _GUESS_WEIGHT
        failures.last_digest = token_digest
        if failures.is_at_limit and not was_at_limit:
            log.warning("Too many wrong tokens came from %r.", address)
        if len(self._failures) > limits.MAX_TRACKED_ADDRESSES:
            self._failures.popitem(last=False)


class AuthenticatedWebSocket:
    """A wrapper of a websocket's ASGI `receive` and `send`, which can close it when its credentials become invalid.

    After that, the route sees a client that has disconnected.
    """

    def __init__(self, scope: Scope, receive: Receive, send: Send, credentials: Credentials) -> None:
        self.credentials = credentials
        self._receive = receive
        self._send = send
        self._subprotocol = SUBPROTOCOL if SUBPROTOCOL in scope["subprotocols"] else None
        self._is_accepted = False
        self._close_task: asyncio.Task[None] | None = None

    async def receive(self) -> Message:
        """Return the client's next message, or a disconnect after `sign_out`."""
        message = await self._receive()
        return {"type": "websocket.disconnect", "code": CLOSE_SIGNED_OUT} if self._close_task else message

    async def send(self, message: Message) -> None:
        """Send a message to the client, or raise ConnectionAbortedError after `sign_out`."""
        if self._close_task:
            raise ConnectionAbortedError
        if message["type"] == "websocket.accept":
            await self._send({**message, "subprotocol": message.get("subprotocol") or self._subprotocol})
            self._is_accepted = True
        else:
            await self._send(message)

    def sign_out(self) -> None:
        """Start to close the websocket, if it is open."""
        if self._is_accepted and not self._close_task:
            # This needs a task, because a client that does not read blocks every send.
            self._close_task = asyncio.create_task(self._send_close())

    async def _send_close(self) -> None:
        reason = "The token has expired or was revoked, or its session has ended."
        # The client or the route may have closed it first.
        with suppress(OSError, RuntimeError):
            await self._send({"type": "websocket.close", "code": CLOSE_SIGNED_OUT, "reason": reason})


class WebSocketRegistry:
    """The open websockets of this process. It limits their number, and closes those with invalid credentials."""

    def __init__(self, token_cache: TokenCache) -> None:
        self._token_cache = token_cache
        self._open: set[AuthenticatedWebSocket] = set()
        # By the token's id, and by whether the websocket takes samples.
        self._counts: Counter[tuple[str, bool]] = Counter()

    @contextmanager
    def register(self, websocket: AuthenticatedWebSocket, caller: Caller, *, is_ingest: bool) -> Iterator[None]:
        """Count the websocket as open during the block, or raise HTTPException if too many are open."""
        max_count = limits.MAX_INGEST_WEBSOCKETS_PER_TOKEN if is_ingest else limits.MAX_OTHER_WEBSOCKETS_PER_TOKEN
        if self._counts[caller.id, is_ingest] >= max_count:
            detail = f"This token has {max_count} websockets of this kind open. Close one first."
            raise http_error("websockets", detail, _WEBSOCKET_RETRY_AFTER_S)
        if len(self._open) >= limits.MAX_WEBSOCKETS:
            detail = f"The service has {limits.MAX_WEBSOCKETS} websockets open. Try again."
            raise http_error("websockets", detail, _WEBSOCKET_RETRY_AFTER_S)
        self._open.add(websocket)
        self._counts[caller.id, is_ingest] += 1
        try:
            # A send after `sign_out` raises this, and the route may not catch it.
            with suppress(ConnectionAbortedError):
                yield
        finally:
            self._open.remove(websocket)
            self._counts[caller.id, is_ingest] -= 1

    async def close_signed_out_forever(self) -> None:
        """At intervals, close each websocket whose token has expired or was revoked, or whose session has ended."""
        while True:
            await asyncio.sleep(REFRESH_INTERVAL_S)
            for websocket in self._open:
                if self._token_cache.find(websocket.credentials) is None:
                    websocket.sign_out()


def client_address(scope: Scope) -> str:
    """Return the client's address, or an empty string if it is unknown."""
    client = scope.get("client")
    # A proxy may pass on any text as the address.
    return str(client[0][:_MAX_ADDRESS_LENGTH]) if client else ""


def _is_foreign_origin(scope: Scope, headers: RawHeaders, allowed_origins: Collection[str]) -> bool:
    """Return whether the request came from a page of another site, which is not among the allowed origins.

    Browsers send the Origin header with every write and every websocket.
    """
    origin = headers.get(b"origin", b"").decode("latin-1").lower()
    # The browser sets Sec-Fetch-Site itself, so it is right even where a proxy has rewritten Host.
    if not origin or origin in allowed_origins or headers.get(b"sec-fetch-site") == b"same-origin":
        return False
    host = headers.get(b"host", b"").decode("latin-1").lower()
    if origin == f"https://{host}":
        return False
    is_tls = scope["scheme"] in ("https", "wss")
    return is_tls or origin != f"http://{host}"


def _with_default_headers(send: Send, defaults: list[tuple[bytes, bytes]]) -> Send:
    """Wrap `send` so that the response gets each of these headers, unless the route has set it."""

    async def send_with_headers(message: Message) -> None:
        if message["type"] == "http.response.start":
            headers = message.get("headers", ())
            present = dict(headers)
            missing = [header for header in defaults if header[0] not in present]
            message = {**message, "headers": [*headers, *missing]}
        await send(message)

    return send_with_headers
