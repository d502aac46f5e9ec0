"""Signing a browser in and out."""

import re
from typing import Any

from anyio import from_thread
from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from neurobeat_service.access.callers import Caller, Role
from neurobeat_service.access.credentials import COOKIE_PREFIX, address_of, session_cookies
from neurobeat_service.access.guard import CREDENTIALS
from neurobeat_service.access.refusals import refusal
from neurobeat_service.api.auth import SignedIn
from neurobeat_service.api.context import Context
from neurobeat_service.store import journal, sessions

# The longest that browsers allow. A wall screen must not sign itself out, so it is the token that sets the end.
_COOKIE_LIFE_S = 400 * 24 * 3600

router = APIRouter(tags=["access"])


class Session(BaseModel):
    name: str
    role: Role
    timezone: str | None = Field(description="The ward's, if the service was given one.")
    demo: bool = Field(description="The service is the demo, and holds only simulated data.")


@router.get("/session")
async def get_session(caller: SignedIn, parts: Context) -> Session:
    """Whose token or cookie this is."""
    return Session(name=caller.name, role=caller.role, timezone=parts.settings.timezone, demo=parts.is_demo)


@router.post("/session")
def sign_in(request: Request, response: Response, caller: SignedIn, parts: Context) -> Session:
    """Trade the bearer token for a cookie that scripts cannot read. It lasts until sign-out or the token's end."""
    if not (token_digest := request.scope[CREDENTIALS].token_digest):
        raise refusal("no_token", "Signing in takes a token, in the header `Authorization: Bearer TOKEN`.")
    with parts.database.writing() as connection:
        sessions.end(connection, parts.keyring.own_sessions(session_cookies(request.scope)))
        cookie = sessions.begin(connection, caller.id, token_digest)
        _record(connection, "sign_in", caller, request)
    from_thread.run(parts.keyring.catch_up)
    response.set_cookie(value=cookie, max_age=_COOKIE_LIFE_S, **_cookie(request))
    return from_thread.run(get_session, caller, parts)


@router.delete("/session", status_code=204)
def sign_out(request: Request, response: Response, caller: SignedIn, parts: Context) -> None:
    """End the cookie's session, and close its websockets. The token stays in force."""
    if ids := parts.keyring.own_sessions(session_cookies(request.scope)):
        with parts.database.writing() as connection:
            sessions.end(connection, ids)
            _record(connection, "sign_out", caller, request)
        from_thread.run(parts.keyring.catch_up)
    response.delete_cookie(**_cookie(request))


def _cookie(request: Request) -> dict[str, Any]:
    # Browsers keep cookies by host alone, so the name holds the port. Origin has it even where a proxy rewrites Host.
    site = request.headers.get("origin") or request.headers.get("host", "")
    is_secure = request.scope["scheme"] == "https" or site.startswith("https:")
    port = found[1] if (found := re.search(r":([0-9]{1,5})$", site)) else "443" if is_secure else "80"
    return {"key": COOKIE_PREFIX + port, "httponly": True, "samesite": "strict", "secure": is_secure}


def _record(connection: Connection, action: str, caller: Caller, request: Request) -> None:
    journal.record(connection, caller.name, action, None, None, token=caller.id, address=address_of(request.scope))
