"""The one door. A request is judged by its head, before any of its body is read."""

from collections.abc import Collection

from fastapi import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from neurobeat_service.access import limits
from neurobeat_service.access.callers import Caller
from neurobeat_service.access.credentials import Credentials, RawHeaders, address_of, is_from_elsewhere, offered
from neurobeat_service.access.failures import Failures
from neurobeat_service.access.keyring import Keyring
from neurobeat_service.access.metering import MeteredBody
from neurobeat_service.access.refusals import refusal
from neurobeat_service.access.rules import Rule, is_api, rule_for
from neurobeat_service.access.sockets import Socket, Sockets
from neurobeat_service.api.problems import problem

CALLER, CREDENTIALS = "neurobeat.caller", "neurobeat.credentials"

_PAGE_HEADERS = [
    (b"x-content-type-options", b"nosniff"),
    (b"x-frame-options", b"DENY"),
    (b"referrer-policy", b"no-referrer"),
]
_API_HEADERS = [*_PAGE_HEADERS, (b"cache-control", b"no-store"), (b"cross-origin-resource-policy", b"same-origin")]


class Guard:
    def __init__(self, app: ASGIApp, keyring: Keyring, sockets: Sockets, origins: Collection[str]) -> None:
        self._app, self._keyring, self._sockets, self._origins = app, keyring, sockets, origins
        self._failures = Failures()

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
                raise refusal("query_size", f"A query holds at most {limits.QUERY_PARAMETERS} parameters.")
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
            raise refusal("origin", "Pages of that site may not call this service. List the site with --origin.")
        caller = self._find(address, credentials) or await self._look_up(address, credentials)
        if caller.role not in rule.roles:
            raise refusal("role", f"This needs the role {' or '.join(rule.roles)}, and the token's is {caller.role}.")
        if bed is not None and caller.beds is not None and bed not in caller.beds:
            raise refusal("bed", "This token is held to other beds.")
        scope[CALLER], scope[CREDENTIALS] = caller, credentials

    def _find(self, address: str, credentials: Credentials) -> Caller | None:
        caller = self._keyring.find(credentials)
        if caller and caller.is_guessable and credentials.token_digest and not self._failures.admit_guessable(address):
            return None
        return caller

    async def _look_up(self, address: str, credentials: Credentials) -> Caller:
        """Another process may have made the token or the session a moment ago."""
        if not credentials.token_digest and not credentials.cookies:
            raise refusal("no_token", "Send a token in the header `Authorization: Bearer TOKEN`.")
        is_current = await self._keyring.catch_up()
        if caller := self._find(address, credentials):
            return caller
        if credentials.token_digest:
            if wait_s := self._failures.wait_s(address):
                raise refusal("failed_sign_ins", "Too many wrong tokens came from this address. Check yours.", wait_s)
            self._failures.add(address, credentials.token_digest)
        if not is_current:
            raise refusal("tokens_unavailable", "The database is not available to look this token up. Try again.")
        if credentials.token_digest:
            raise refusal("wrong_token", "This token is not known, has expired or was revoked.")
        raise refusal("no_token", "The session has ended. Sign in again.")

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
