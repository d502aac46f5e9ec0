"""Signing a browser in and out.

Making, listing and revoking tokens.

The audit trail.
"""

import re
from datetime import datetime
from typing import Annotated, Any, Self

from anyio import from_thread
from fastapi import APIRouter, HTTPException, Query, Request, Response
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from neurobeat_service.api.auth import COOKIE_PREFIX, CREDENTIALS, address_of, session_cookies
from neurobeat_service.api.deps import (
    BedFilter,
    Context,
    Id,
    Limit,
    NumberCursor,
    Page,
    PairCursor,
    RequestedSpan,
    SignedIn,
    StayFilter,
    User,
    paged,
    pair,
)
from neurobeat_service.api.errors import http_error
from neurobeat_service.store import audit, tokens
from neurobeat_service.store.tokens import Caller, Grant, Role
from neurobeat_service.times import maybe_datetime, to_datetime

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
        raise http_error("no_token", "Signing in takes a token, in the header `Authorization: Bearer TOKEN`.")
    with parts.database.writing() as connection:
        tokens.end_session(connection, parts.keyring.own_sessions(session_cookies(request.scope)))
        cookie = tokens.begin_session(connection, caller.id, token_digest)
        _record(connection, "sign_in", caller, request)
    from_thread.run(parts.keyring.catch_up)
    response.set_cookie(value=cookie, max_age=_COOKIE_LIFE_S, **_cookie(request))
    return from_thread.run(get_session, caller, parts)


@router.delete("/session", status_code=204)
def sign_out(request: Request, response: Response, caller: SignedIn, parts: Context) -> None:
    """End the cookie's session, and close its websockets. The token stays in force."""
    if ids := parts.keyring.own_sessions(session_cookies(request.scope)):
        with parts.database.writing() as connection:
            tokens.end_session(connection, ids)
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
    audit.record(connection, caller.name, action, None, None, token=caller.id, address=address_of(request.scope))


class Token(BaseModel):
    id: str
    name: str
    role: Role
    beds: list[str] | None
    created_at: datetime
    created_by: str
    expires_at: datetime | None
    revoked_at: datetime | None

    @classmethod
    def of(cls, row: Any, **more: str) -> Self:
        steps = ("created", "expires", "revoked")
        times = {f"{step}_at": maybe_datetime(getattr(row, f"{step}_us")) for step in steps}
        return cls.model_validate({**row._mapping, **times, **more})


class NewToken(Token):
    token: str = Field(description="Shown this once. Only its hash is kept.")


@router.post("/tokens", status_code=201)
def create_token(grant: Grant, parts: Context, user: User) -> NewToken:
    """Make a token. It works at once."""
    with parts.database.writing() as connection:
        row, token = tokens.create(connection, user, grant.name, grant.role, grant.beds, grant.expires_us)
    from_thread.run(parts.keyring.catch_up)
    return NewToken.of(row, token=token)


@router.get("/tokens")
def list_tokens(parts: Context, limit: Limit = 1000, cursor: PairCursor = None) -> Page[Token]:
    """Tokens, newest first, also those that have ended. The first admin token is not among them."""
    with parts.database.reading() as connection:
        return paged(tokens.newest(connection, pair(cursor), limit + 1), limit, Token.of, "created_us", "id")


@router.delete("/tokens/{id}", status_code=204)
def revoke_token(id: Id, parts: Context, user: User) -> None:
    """End a token for good, with its cookies and its websockets."""
    with parts.database.writing() as connection:
        if not tokens.revoke(connection, user, id):
            raise HTTPException(404, "There is no token with that id.")
    from_thread.run(parts.keyring.catch_up)


class AuditEntry(BaseModel):
    """Something that the holder of a token did, or retention."""

    time: datetime
    made_by: str
    action: str = Field(examples=["set_thresholds", "shelve", "acknowledge", "admit"])
    bed: str | None = Field(description="Null for tokens and sign-ins.")
    stay: str | None
    details: dict[str, Any]

    @classmethod
    def of(cls, row: Any) -> Self:
        return cls.model_validate({**row._mapping, "time": to_datetime(row.time_us)})


@router.get("/audit")
def list_audit_entries(
    parts: Context,
    caller: SignedIn,
    span: RequestedSpan,
    bed: BedFilter = None,
    stay: StayFilter = None,
    action: Annotated[str | None, Query(pattern="^[a-z_]{1,64}$")] = None,
    limit: Limit = 1000,
    cursor: NumberCursor = None,
) -> Page[AuditEntry]:
    """The audit trail, newest first. Only admins see tokens and sign-ins in it."""
    before = min(max(int(cursor or 2**31), 0), 2**31 - 1)
    with parts.database.reading() as connection:
        rows = audit.newest_changes(
            connection, before, limit + 1, span, of_beds_only=caller.role != "admin", bed=bed, stay=stay, action=action
        )
    return paged(rows, limit, AuditEntry.of, "id")
