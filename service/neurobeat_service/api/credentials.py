"""Credentials: reading a request's token or session cookies, and looking them up in the token cache."""

import asyncio
import base64
import hmac
import logging
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field

import anyio
from starlette.requests import cookie_parser
from starlette.types import Scope

from neurobeat_service.settings import MIN_SAFE_TOKEN_LENGTH
from neurobeat_service.store import tokens
from neurobeat_service.store.database import Database
from neurobeat_service.store.tokens import Caller, digest
from neurobeat_streaming.workers.runner import describe_error

log = logging.getLogger(__name__)

COOKIE_PREFIX = "neurobeat-session-"
# A browser cannot set a header on a websocket, and URLs end up in logs. So it sends its token as a subprotocol.
_TOKEN_SUBPROTOCOL_PREFIX = "bearer."

REFRESH_INTERVAL_S = 0.5
_MIN_REFRESH_INTERVAL_S = 0.01
_REFRESH_TIMEOUT_S = 5

RawHeaders = dict[bytes, bytes]


@dataclass(frozen=True)
class Credentials:
    """What a request presents to authenticate: a token, or else session cookies."""

    token_digest: str | None = None
    # There can be several, because a browser sends the cookies of every service on the host.
    cookies: tuple[str, ...] = ()


def read_credentials(scope: Scope, headers: RawHeaders) -> Credentials:
    """Read the credentials from the Authorization header, a websocket subprotocol or the cookies, in that order."""
    scheme, _, value = headers.get(b"authorization", b"").decode("latin-1").partition(" ")
    token = value.strip() if scheme.lower() == "bearer" else _subprotocol_token(scope.get("subprotocols", ()))
    return Credentials(digest(token)) if token else Credentials(cookies=session_cookies(scope))


def session_cookies(scope: Scope) -> tuple[str, ...]:
    """Return the values of the request's session cookies, including those of other neurobeat services."""
    header = b"; ".join(value for name, value in scope["headers"] if name == b"cookie")
    cookies = cookie_parser(header.decode("latin-1"))
    return tuple(value for name, value in cookies.items() if name.startswith(COOKIE_PREFIX))


@dataclass(frozen=True)
class _TokenSnapshot:
    """The valid tokens and their sessions, as they were last read from the database."""

    # By the token's digest.
    callers: dict[str, Caller]
    # By the session's id: the proof that its cookie must match, and its token's digest.
    sessions: dict[str, tuple[str, str]] = field(default_factory=dict)
    revision: object = None

    def session_token_digest(self, cookies: tuple[str, ...]) -> str:
        """Return the token digest of the first valid session cookie, or an empty string if none is valid."""
        for cookie in cookies:
            proof, token_digest = self.sessions.get(tokens.parse_session_id(cookie), ("", ""))
            if proof and hmac.compare_digest(proof, tokens.session_proof(cookie, token_digest)):
                return token_digest
        return ""


class TokenCache:
    """An in-memory copy of the valid tokens and sessions.

    A lookup costs no query, and still works while the database is unavailable.
    """

    def __init__(self, database: Database, admin_tokens: list[str]) -> None:
        self._database = database
        # The first admin tokens come from the settings or the data folder, and are not in the database.
        self._first_admins = {
            digest(token): Caller(f"first-{index}", "admin", "admin", is_guessable=len(token) < MIN_SAFE_TOKEN_LENGTH)
            for index, token in enumerate(admin_tokens)
        }
        self._snapshot = _TokenSnapshot(self._first_admins)
        self._refresh_requested = asyncio.Event()
        self._next_refresh: asyncio.Future[bool] | None = None

    def find(self, credentials: Credentials) -> Caller | None:
        """Return the caller with these credentials, or None if they are unknown, expired or revoked."""
        snapshot = self._snapshot
        token_digest = credentials.token_digest or snapshot.session_token_digest(credentials.cookies)
        caller = snapshot.callers.get(token_digest)
        return None if caller is None or caller.has_expired else caller

    def session_ids(self, cookies: tuple[str, ...]) -> list[str]:
        """Return the session ids of those cookies that are valid for this service."""
        return [tokens.parse_session_id(cookie) for cookie in cookies if self._snapshot.session_token_digest((cookie,))]

    async def refresh(self) -> bool:
        """Wait for a read of the database that starts after this call, and return whether it succeeded in time.

        All callers that wait at the same time share one read.
        """
        if self._next_refresh is None:
            self._next_refresh = asyncio.get_running_loop().create_future()
        self._refresh_requested.set()
        done, _ = await asyncio.wait([self._next_refresh], timeout=_REFRESH_TIMEOUT_S)
        return any(future.result() for future in done)

    async def refresh_forever(self) -> None:
        """Read the database at intervals, and whenever `refresh` asks for it."""
        # The read has a thread of its own, so that busy routes cannot delay a revocation.
        limiter = anyio.CapacityLimiter(1)
        succeeded = True
        while True:
            requested = self._next_refresh
            self._next_refresh = None
            self._refresh_requested.clear()
            try:
                self._snapshot = await anyio.to_thread.run_sync(self._load, abandon_on_cancel=True, limiter=limiter)
                succeeded = True
            except Exception as error:
                if succeeded:
                    log.error("Tokens cannot be read, so those read last remain valid. %s", describe_error(error))
                succeeded = False
            if requested:
                requested.set_result(succeeded)
            await asyncio.sleep(_MIN_REFRESH_INTERVAL_S)
            with suppress(TimeoutError):
                async with asyncio.timeout(REFRESH_INTERVAL_S):
                    await self._refresh_requested.wait()

    def _load(self) -> _TokenSnapshot:
        """Read a new snapshot, or return the current one if nothing has changed."""
        with self._database.reading() as connection:
            revision = (tokens.tokens_revision(connection), tokens.sessions_revision(connection))
            if revision == self._snapshot.revision:
                return self._snapshot
            callers = tokens.callers(connection) | self._first_admins
            digests = {caller.id: token_digest for token_digest, caller in callers.items()}
            rows = [row for row in tokens.all_sessions(connection) if row.token in digests]
        sessions = {row.id: (row.proof, digests[row.token]) for row in rows}
        return _TokenSnapshot(callers, sessions, revision)


def _subprotocol_token(subprotocols: Collection[str]) -> str:
    """Decode the token from a subprotocol `bearer.BASE64URL`, or return an empty string if there is none."""
    for subprotocol in subprotocols:
        if subprotocol.startswith(_TOKEN_SUBPROTOCOL_PREFIX):
            with suppress(ValueError):
                return base64.urlsafe_b64decode(subprotocol.removeprefix(_TOKEN_SUBPROTOCOL_PREFIX) + "==").decode()
    return ""
