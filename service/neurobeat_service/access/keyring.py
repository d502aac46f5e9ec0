"""The tokens and sessions in force, kept in memory: a check costs no query, and outlasts the database."""

import asyncio
import hmac
import logging
from contextlib import suppress
from dataclasses import dataclass, field

import anyio

from neurobeat_service.access.callers import Caller, digest
from neurobeat_service.access.credentials import Credentials
from neurobeat_service.settings import MIN_SAFE_TOKEN_LENGTH
from neurobeat_service.store import sessions, tokens
from neurobeat_service.store.database import Database
from neurobeat_streaming.workers.crew import describe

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


class Keyring:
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
        return [sessions.id_of(cookie) for cookie in cookies if _token_behind(self._known, (cookie,))]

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
                    log.error("Tokens cannot be read, so those last read stay in force. %s", describe(error))
                has_worked = False
            if look:
                look.set_result(has_worked)
            await asyncio.sleep(_REST_S)
            with suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_EVERY_S):
                    await self._is_wanted.wait()

    def _read(self) -> _Known:
        with self._database.reading() as connection:
            if (revision := (tokens.revision(connection), sessions.revision(connection))) == self._known.revision:
                return self._known
            callers = tokens.callers(connection) | self._first
            digests = {caller.id: key for key, caller in callers.items()}
            rows = [row for row in sessions.every(connection) if row.token in digests]
        return _Known(callers, {row.id: (row.proof, digests[row.token]) for row in rows}, revision)


def _token_behind(known: _Known, cookies: tuple[str, ...]) -> str:
    for cookie in cookies:
        proof, token_digest = known.sessions.get(sessions.id_of(cookie), ("", ""))
        if proof and hmac.compare_digest(proof, sessions.proof_of(cookie, token_digest)):
            return token_digest
    return ""
