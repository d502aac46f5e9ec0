"""Routes for access control: browser sessions, tokens and the audit trail."""

import re
from datetime import datetime
from typing import Annotated, Any, Self

from anyio import from_thread
from fastapi import APIRouter, HTTPException, Query, Request, Response
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from neurobeat_service.api.auth import CREDENTIALS_KEY, client_address
from neurobeat_service.api.credentials import COOKIE_PREFIX, session_cookies
from neurobeat_service.api.deps import (
    BedFilter,
    Context,
    CurrentCaller,
    RequestedSpan,
    StayFilter,
    UserName,
    id_parameter,
)
from neurobeat_service.api.errors import http_error
from neurobeat_service.api.pagination import (
    DEFAULT_PAGE_SIZE,
    NumberCursor,
    Page,
    PageSize,
    TimeIdCursor,
    paginate,
    parse_cursor,
)
from neurobeat_service.store import audit, tokens
from neurobeat_service.store.rows import AuditRow, TokenRow
from neurobeat_service.store.tokens import Caller, Grant, Role
from neurobeat_service.times import to_datetime, to_datetime_or_none

# 400 days is the most that browsers allow. A wall screen must not sign itself out, so only the token ends a session.
_COOKIE_MAX_AGE_S = 400 * 24 * 3600
# The ids of audit entries are 32-bit integers in the database.
_MAX_AUDIT_ID = 2**31 - 1

TokenId = Annotated[str, id_parameter("The token's id, as `GET /tokens` lists it. This is not the secret token.")]

router = APIRouter(tags=["access"])


class Session(BaseModel):
    """Who is signed in, and the settings of the service that a client needs."""

    name: str = Field(description="The name of the caller's token.")
    role: Role = Field(description="The role of the caller's token, which decides the routes that it may use.")
    timezone: str | None = Field(
        description="The ward's time zone, such as Europe/Lisbon. Null if the service was not given one."
    )
    demo: bool = Field(description="Whether the service is the demo, which holds only simulated data.")


class Token(BaseModel):
    """An access token, without its secret."""

    id: str = Field(description="The token's id. It is not secret, and cannot be used to sign in.")
    name: str = Field(description="Who or what holds the token. The audit trail shows this name.")
    role: Role = Field(description="The token's role, which decides the routes that it may use.")
    beds: list[str] | None = Field(description="The only beds that a feeder may send to. Null if there is no limit.")
    created_at: datetime = Field(description="When the token was created.")
    created_by: str = Field(description="The name of the token or the command-line user that created the token.")
    expires_at: datetime | None = Field(description="When the token expires. Null if it never does.")
    revoked_at: datetime | None = Field(description="When the token was revoked. Null if it has not been.")

    @classmethod
    def from_row(cls, row: TokenRow, **extra_fields: str) -> Self:
        """Convert a stored token."""
        times = {
            "created_at": to_datetime(row.created_us),
            "expires_at": to_datetime_or_none(row.expires_us),
            "revoked_at": to_datetime_or_none(row.revoked_us),
        }
        return cls.model_validate({**row._mapping, **times, **extra_fields})


class NewToken(Token):
    """An access token that has just been created, with its secret."""

    token: str = Field(description="The secret to send as the bearer token. It is shown only once, and is not stored.")


class AuditEntry(BaseModel):
    """An entry of the audit trail: one action by a user, or by the service's data retention."""

    time: datetime = Field(description="When the action was done.")
    made_by: str = Field(description="Who did the action. This is usually the name of a token.")
    action: str = Field(description="What was done.", examples=["set_thresholds", "shelve", "acknowledge", "admit"])
    bed: str | None = Field(description="The bed that the action was about. Null for tokens and sign-ins.")
    stay: str | None = Field(description="The id of the stay that the action was about. Null if there was no stay.")
    details: dict[str, Any] = Field(
        description="Further facts, which depend on the action, such as the old and new values of thresholds."
    )

    @classmethod
    def from_row(cls, row: AuditRow) -> Self:
        """Convert a stored entry."""
        return cls.model_validate({**row._mapping, "time": to_datetime(row.time_us)})


@router.get("/session")
async def get_session(caller: CurrentCaller, context: Context) -> Session:
    """Get the name and role of the caller's token or session cookie."""
    return Session(name=caller.name, role=caller.role, timezone=context.settings.timezone, demo=context.is_demo)


@router.post("/session")
def sign_in(request: Request, response: Response, caller: CurrentCaller, context: Context) -> Session:
    """Exchange the bearer token for a session cookie that scripts cannot read.

    The session lasts until you sign out, or until the token expires or is revoked.
    """
    token_digest = request.scope[CREDENTIALS_KEY].token_digest
    if not token_digest:
        raise http_error("no_token", "To sign in, send a token in the header `Authorization: Bearer TOKEN`.")
    with context.database.writing() as connection:
        tokens.end_sessions(connection, context.token_cache.session_ids(session_cookies(request.scope)))
        cookie = tokens.begin_session(connection, caller.id, token_digest)
        _audit_session(connection, "sign_in", caller, request)
    from_thread.run(context.token_cache.refresh)
    response.set_cookie(value=cookie, max_age=_COOKIE_MAX_AGE_S, **_cookie_attributes(request))
    return from_thread.run(get_session, caller, context)


@router.delete("/session", status_code=204)
def sign_out(request: Request, response: Response, caller: CurrentCaller, context: Context) -> None:
    """End the cookie's session, and close its websockets. The token remains valid."""
    if session_ids := context.token_cache.session_ids(session_cookies(request.scope)):
        with context.database.writing() as connection:
            tokens.end_sessions(connection, session_ids)
            _audit_session(connection, "sign_out", caller, request)
        from_thread.run(context.token_cache.refresh)
    response.delete_cookie(**_cookie_attributes(request))


@router.post("/tokens", status_code=201)
def create_token(grant: Grant, context: Context, user: UserName) -> NewToken:
    """Create an access token. It can be used at once."""
    with context.database.writing() as connection:
        row, token = tokens.create(connection, user, grant.name, grant.role, grant.beds, grant.expires_us)
    from_thread.run(context.token_cache.refresh)
    return NewToken.from_row(row, token=token)


@router.get("/tokens")
def list_tokens(context: Context, limit: PageSize = DEFAULT_PAGE_SIZE, cursor: TimeIdCursor = None) -> Page[Token]:
    """List the tokens, newest first, including expired and revoked ones. The first admin token is not listed."""
    with context.database.reading() as connection:
        rows = tokens.newest(connection, parse_cursor(cursor), limit + 1)
    return paginate(rows, limit, Token.from_row, "created_us", "id")


@router.delete("/tokens/{id}", status_code=204)
def revoke_token(id: TokenId, context: Context, user: UserName) -> None:
    """Revoke a token permanently. This also ends its sessions and closes its websockets."""
    with context.database.writing() as connection:
        if not tokens.revoke(connection, user, id):
            raise HTTPException(404, "There is no token with that id.")
    from_thread.run(context.token_cache.refresh)


@router.get("/audit")
def list_audit_entries(
    context: Context,
    caller: CurrentCaller,
    span: RequestedSpan,
    bed: BedFilter = None,
    stay: StayFilter = None,
    action: Annotated[
        str | None,
        Query(pattern="^[a-z_]{1,64}$", description="List only this action, such as `admit`. Omit it for all actions."),
    ] = None,
    limit: PageSize = DEFAULT_PAGE_SIZE,
    cursor: NumberCursor = None,
) -> Page[AuditEntry]:
    """List the audit trail, newest first. Only admins see the entries about tokens and sign-ins."""
    before_id = min(max(int(cursor), 0), _MAX_AUDIT_ID) if cursor else _MAX_AUDIT_ID
    is_admin = caller.role == "admin"
    with context.database.reading() as connection:
        rows = audit.newest_entries(
            connection, before_id, limit + 1, span, of_beds_only=not is_admin, bed=bed, stay=stay, action=action
        )
    return paginate(rows, limit, AuditEntry.from_row, "id")


def _cookie_attributes(request: Request) -> dict[str, Any]:
    """Return the session cookie's name and flags.

    Browsers do not separate cookies by port, so the name includes the port.
    """
    # Origin has the port even where a proxy rewrites Host.
    site = request.headers.get("origin") or request.headers.get("host", "")
    is_secure = request.scope["scheme"] == "https" or site.startswith("https:")
    default_port = "443" if is_secure else "80"
    port_match = re.search(r":([0-9]{1,5})$", site)
    port = port_match[1] if port_match else default_port
    return {"key": COOKIE_PREFIX + port, "httponly": True, "samesite": "strict", "secure": is_secure}


def _audit_session(connection: Connection, action: str, caller: Caller, request: Request) -> None:
    audit.record(connection, caller.name, action, None, None, token=caller.id, address=client_address(request.scope))
