"""Making, listing and revoking tokens."""

from datetime import datetime
from typing import Any, Self

from anyio import from_thread
from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, Field

from neurobeat_service.access.callers import Role
from neurobeat_service.access.grants import Grant
from neurobeat_service.api.auth import User
from neurobeat_service.api.context import Context
from neurobeat_service.api.pages import Limit, Page, PairCursor, paged, pair
from neurobeat_service.api.scope import Id
from neurobeat_service.store import tokens
from neurobeat_service.times import maybe_datetime

router = APIRouter(tags=["access"])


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
