"""What a request offers to be let in, and which page sent it.

The tokens and sessions in force, kept in memory: a check costs no query, and outlasts the database.

Failed sign-ins, by address.

The open websockets: how many there may be, and closing those whose token has ended.

The one door. A request is judged by its head, before any of its body is read.
"""

import asyncio
import base64
import hmac
import logging
import math
import time
from collections import Counter, OrderedDict
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import anyio
from fastapi import HTTPException
from starlette.requests import cookie_parser
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from neurobeat_service.api import limits
from neurobeat_service.api.errors import http_error, problem
from neurobeat_service.api.limits import MeteredBody, Rule, is_api, rule_for
from neurobeat_service.settings import MIN_SAFE_TOKEN_LENGTH
from neurobeat_service.store import tokens
from neurobeat_service.store.database import Database
from neurobeat_service.store.tokens import Caller, digest
from neurobeat_streaming.workers.runner import describe_error

# A browser cannot set a header on a websocket, and an address ends up in logs. So it offers the token as a subprotocol.
SUBPROTOCOL = "neurobeat"
_TOKEN_PREFIX = "bearer."
COOKIE_PREFIX = "neurobeat-session-"

RawHeaders = dict[bytes, bytes]


@dataclass(frozen=True)
class Credentials:
    """A token's digest, or else cookies: a browser sends those of every service on the host."""

    token_digest: str | None = None
    cookies: tuple[str, ...] = ()


def offered(scope: Scope, headers: RawHeaders) -> Credentials:
    scheme, _, token = headers.get(b"authorization", b"").decode("latin-1").partition(" ")
    token = token.strip() if scheme.lower() == "bearer" else _in_subprotocols(scope.get("subprotocols", ()))
    return Credentials(digest(token)) if token else Credentials(cookies=session_cookies(scope))


def session_cookies(scope: Scope) -> tuple[str, ...]:
    jar = cookie_parser(b"; ".join(value for name, value in scope["headers"] if name == b"cookie").decode("latin-1"))
    return tuple(value for name, value in jar.items() if name.startswith(COOKIE_PREFIX))


def address_of(scope: Scope) -> str:
    # A proxy may pass on any text.
    return str((scope.get("client") or ("",))[0][:64])


def is_from_elsewhere(scope: Scope, headers: RawHeaders, origins: Collection[str]) -> bool:
    """Whether a page of an unlisted site sent it. Browsers name the origin of every write and every websocket."""
    origin = headers.get(b"origin", b"").decode("latin-1").lower()
    # The browser's own word, which holds even where a proxy has rewritten Host.
    if not origin or origin in origins or headers.get(b"sec-fetch-site") == b"same-origin":
        return False
    host = headers.get(b"host", b"").decode("latin-1").lower()
    return origin != f"https://{host}" and (scope["scheme"] in ("https", "wss") or origin != f"http://{host}")


def _in_subprotocols(offers: Collection[str]) -> str:
    for offer in offers:
        if offer.startswith(_TOKEN_PREFIX):
            with suppress(ValueError):
                return base64.urlsafe_b64decode(offer.removeprefix(_TOKEN_PREFIX) + "==").decode()
    return ""


log = logging.getLogger(__name__)

_LOOK_EVERY_S = 0.5
_LONGEST_WAIT_S = 5
_REST_S = 0.01


@dataclass(frozen=True)
class _Known:
    """Callers by their token's digest, and for each session its proof and its token's digest."""

    callers: dict[str, Caller]
    sessions: dict[str, tuple[str, str]] = field(default_factory=dict)
    revision: object = None


class TokenCache:
    def __init__(self, database: Database, first_tokens: list[str]) -> None:
        self._database = database
        self._first = {
            digest(token): Caller(f"first-{n}", "admin", "admin", is_guessable=len(token) < MIN_SAFE_TOKEN_LENGTH)
            for n, token in enumerate(first_tokens)
        }
        self._known = _Known(self._first)
        self._is_wanted = asyncio.Event()
        self._next_look: asyncio.Future[bool] | None = None

    def find(self, credentials: Credentials) -> Caller | None:
        known = self._known
        caller = known.callers.get(credentials.token_digest or _token_behind(known, credentials.cookies))
        return None if caller is None or caller.has_expired else caller

    def own_sessions(self, cookies: tuple[str, ...]) -> list[str]:
        return [tokens.id_of(cookie) for cookie in cookies if _token_behind(self._known, (cookie,))]

    async def catch_up(self) -> bool:
        """Wait for a look at the store that starts after now. False if it failed. All who wait share the one look."""
        self._next_look = self._next_look or asyncio.get_running_loop().create_future()
        self._is_wanted.set()
        done, _ = await asyncio.wait([self._next_look], timeout=_LONGEST_WAIT_S)
        return any(look.result() for look in done)

    async def follow_store(self) -> None:
        # A thread of its own, so that busy routes cannot put off a revocation.
        limiter, has_worked = anyio.CapacityLimiter(1), True
        while True:
            look, self._next_look = self._next_look, None
            self._is_wanted.clear()
            try:
                self._known = await anyio.to_thread.run_sync(self._read, abandon_on_cancel=True, limiter=limiter)
                has_worked = True
            except Exception as error:
                if has_worked:
                    log.error("Tokens cannot be read, so those last read stay in force. %s", describe_error(error))
                has_worked = False
            if look:
                look.set_result(has_worked)
            await asyncio.sleep(_REST_S)
            with suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_EVERY_S):
                    await self._is_wanted.wait()

    def _read(self) -> _Known:
        with self._database.reading() as connection:
            if (
                revision := (tokens.revision(connection), tokens.sessions_revision(connection))
            ) == self._known.revision:
                return self._known
            callers = tokens.callers(connection) | self._first
            digests = {caller.id: key for key, caller in callers.items()}
            rows = [row for row in tokens.all_sessions(connection) if row.token in digests]
        return _Known(callers, {row.id: (row.proof, digests[row.token]) for row in rows}, revision)


def _token_behind(known: _Known, cookies: tuple[str, ...]) -> str:
    for cookie in cookies:
        proof, token_digest = known.sessions.get(tokens.id_of(cookie), ("", ""))
        if proof and hmac.compare_digest(proof, tokens.proof_of(cookie, token_digest)):
            return token_digest
    return ""


_MINUTE_S = 60
# A gateway that repeats its revoked token is not guessing, and should go on hearing what is wrong.
_REPEATS_PER_GUESS = 10


@dataclass
class _Minute:
    ends_s: float
    weight: int = 0
    last_digest: str = ""

    @property
    def is_spent(self) -> bool:
        return self.weight >= limits.WRONG_TOKENS_PER_MINUTE * _REPEATS_PER_GUESS


class SignInThrottle:
    def __init__(self) -> None:
        self._minutes: OrderedDict[str, _Minute] = OrderedDict()
        self._proven: set[str] = set()

    def admit_guessable(self, address: str) -> bool:
        """Whether a right token that could have been guessed counts. It does from where it has been right before."""
        if not self.wait_s(address) and len(self._proven) < limits.ADDRESSES_REMEMBERED:
            self._proven.add(address)
        return address in self._proven or not self.wait_s(address)

    def wait_s(self, address: str) -> int:
        """How long the address still counts as guessing."""
        minute = self._minutes.get(address)
        return max(math.ceil(minute.ends_s - time.monotonic()), 0) if minute and minute.is_spent else 0

    def add(self, address: str, token_digest: str) -> None:
        minute = self._minutes.pop(address, None)
        if minute is None or minute.ends_s <= time.monotonic():
            minute = _Minute(time.monotonic() + _MINUTE_S)
        self._minutes[address], was_spent = minute, minute.is_spent
        minute.weight += 1 if token_digest == minute.last_digest else _REPEATS_PER_GUESS
        minute.last_digest = token_digest
        if minute.is_spent and not was_spent:
            log.warning("Too many wrong tokens came from %r.", address)
        if len(self._minutes) > limits.ADDRESSES_REMEMBERED:
            self._minutes.popitem(last=False)


SIGNED_OUT = 4401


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
    def __init__(self, keyring: TokenCache) -> None:
        self._keyring = keyring
        self._open: set[Socket] = set()
        self._counts: Counter[tuple[str, bool]] = Counter()

    @contextmanager
    def holding(self, socket: Socket, caller: Caller, *, is_feeding: bool) -> Iterator[None]:
        most = limits.FEEDING_SOCKETS_PER_TOKEN if is_feeding else limits.OTHER_SOCKETS_PER_TOKEN
        if self._counts[caller.id, is_feeding] >= most:
            raise http_error("websockets", f"This token has {most} such websockets open. Close one first.", 5)
        if len(self._open) >= limits.WEBSOCKETS:
            raise http_error("websockets", f"The service has {limits.WEBSOCKETS} websockets open. Try again.", 5)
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


CALLER, CREDENTIALS = "neurobeat.caller", "neurobeat.credentials"

_PAGE_HEADERS = [
    (b"x-content-type-options", b"nosniff"),
    (b"x-frame-options", b"DENY"),
    (b"referrer-policy", b"no-referrer"),
]
_API_HEADERS = [*_PAGE_HEADERS, (b"cache-control", b"no-store"), (b"cross-origin-resource-policy", b"same-origin")]


class AuthMiddleware:
    def __init__(self, app: ASGIApp, keyring: TokenCache, sockets: Sockets, origins: Collection[str]) -> None:
        self._app, self._keyring, self._sockets, self._origins = app, keyring, sockets, origins
        self._failures = SignInThrottle()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        rule, bed = rule_for(scope.get("method", "WS"), scope["path"])
        headers: RawHeaders = dict(scope["headers"])
        if scope["type"] == "http":
            send = _with_headers(send, _API_HEADERS if is_api(scope["path"]) else _PAGE_HEADERS)
        try:
            if rule.roles:
                await self._let_in(scope, headers, rule, bed)
            if scope["query_string"].count(b"&") >= limits.QUERY_PARAMETERS:
                raise http_error("query_size", f"A query holds at most {limits.QUERY_PARAMETERS} parameters.")
            if scope["type"] == "http":
                await self._pass_request(scope, receive, send, rule, int(headers.get(b"content-length", 0)))
            else:
                await self._pass_socket(scope, receive, send, rule)
        except HTTPException as refused:
            await problem(refused.status_code, refused.detail, headers=refused.headers)(scope, receive, send)

    async def _let_in(self, scope: Scope, headers: RawHeaders, rule: Rule, bed: str | None) -> None:
        credentials, address = offered(scope, headers), address_of(scope)
        # A browser adds cookies by itself, and lets any page open a websocket.
        if (credentials.cookies or scope["type"] == "websocket") and is_from_elsewhere(scope, headers, self._origins):
            raise http_error("origin", "Pages of that site may not call this service. List the site with --origin.")
        caller = self._find(address, credentials) or await self._look_up(address, credentials)
        if caller.role not in rule.roles:
            raise http_error(
                "role", f"This needs the role {' or '.join(rule.roles)}, and the token's is {caller.role}."
            )
        if bed is not None and caller.beds is not None and bed not in caller.beds:
            raise http_error("bed", "This token is held to other beds.")
        scope[CALLER], scope[CREDENTIALS] = caller, credentials

    def _find(self, address: str, credentials: Credentials) -> Caller | None:
        caller = self._keyring.find(credentials)
        if caller and caller.is_guessable and credentials.token_digest and not self._failures.admit_guessable(address):
            return None
        return caller

    async def _look_up(self, address: str, credentials: Credentials) -> Caller:
        """Another process may have made the token or the session a moment ago."""
        if not credentials.token_digest and not credentials.cookies:
            raise http_error("no_token", "Send a token in the header `Authorization: Bearer TOKEN`.")
        is_current = await self._keyring.catch_up()
        if caller := self._find(address, credentials):
            return caller
        if credentials.token_digest:
            if wait_s := self._failures.wait_s(address):
                raise http_error(
                    "failed_sign_ins", "Too many wrong tokens came from this address. Check yours.", wait_s
                )
            self._failures.add(address, credentials.token_digest)
        if not is_current:
            raise http_error("tokens_unavailable", "The database is not available to look this token up. Try again.")
        if credentials.token_digest:
            raise http_error("wrong_token", "This token is not known, has expired or was revoked.")
        raise http_error("no_token", "The session has ended. Sign in again.")

    async def _pass_request(self, scope: Scope, receive: Receive, send: Send, rule: Rule, stated_bytes: int) -> None:
        body = MeteredBody(receive, rule)
        try:
            body.expect(stated_bytes)
            await self._app(scope, body.receive, send)
        finally:
            body.release()

    async def _pass_socket(self, scope: Scope, receive: Receive, send: Send, rule: Rule) -> None:
        socket = Socket(scope, receive, send, scope[CREDENTIALS])
        with self._sockets.holding(socket, scope[CALLER], is_feeding="feeder" in rule.roles):
            await self._app(scope, socket.receive, socket.send)


def _with_headers(send: Send, headers: list[tuple[bytes, bytes]]) -> Send:
    async def sending(message: Message) -> None:
        if message["type"] == "http.response.start":
            own = dict(given := message.get("headers", ()))
            message = {**message, "headers": [*given, *(header for header in headers if header[0] not in own)]}
        await send(message)

    return sending
