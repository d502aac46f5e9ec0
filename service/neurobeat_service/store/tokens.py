"""Access tokens and browser sessions in the store. Only hashes of their secrets are kept.

Creating and revoking a token are written to the audit trail here, so that both the API and the command line do it.
A session's cookie is its id, a dot and a secret.
"""

import hashlib
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator
from sqlalchemy import Connection, delete, func, insert, or_, select, tuple_, update

from neurobeat_service.schemas import Timestamp
from neurobeat_service.store import audit
from neurobeat_service.store.rows import SessionRow, TokenRow
from neurobeat_service.store.tables import sessions, tokens
from neurobeat_service.times import now_us, to_iso, to_us
from neurobeat_streaming.core.stays.stay import BED_PATTERN

Role = Literal["viewer", "clinician", "feeder", "admin"]

MAX_SESSIONS_PER_TOKEN = 1000

# It lets people and secret scanners recognise a token.
_TOKEN_PREFIX = "nb_"
_ID_BYTES = 8
_SECRET_BYTES = 24


@dataclass(frozen=True)
class Caller:
    """The holder of a token, as an authenticated request sees them."""

    # The token's id.
    id: str
    name: str
    role: Role
    # The only beds that a feeder may send to. None means any bed.
    beds: frozenset[str] | None = None
    expires_us: int | None = None
    # True for an admin token that the operator chose, if it is short enough to be guessed.
    is_guessable: bool = False

    @property
    def has_expired(self) -> bool:
        """Whether the token's expiry time has passed."""
        return self.expires_us is not None and self.expires_us <= now_us()


class Grant(BaseModel):
    """A request for a new token: who holds it, what it allows, and when it expires."""

    model_config = ConfigDict(extra="forbid", str_strip_whitespace=True)

    name: str = Field(
        min_length=1,
        max_length=64,
        description="The name of the person or device that holds the token. The audit trail shows this name.",
    )
    role: Role = Field(
        description="What the token allows. A `viewer` can read. A `clinician` can also act on alerts and stays, "
        "upload files and download exports. A `feeder` can only send data. An `admin` can do everything."
    )
    beds: list[Annotated[str, Field(pattern=BED_PATTERN)]] | None = Field(
        None,
        min_length=1,
        max_length=2000,
        description="The only beds to which a feeder token may send data. By default it may send to any bed. "
        "Other roles cannot be limited to beds.",
    )
    expires_at: Timestamp | None = Field(
        None, description="When the token stops working. The time must be in the future. By default it never expires."
    )

    @property
    def expires_us(self) -> int | None:
        """`expires_at` in microseconds."""
        return to_us(self.expires_at) if self.expires_at else None

    @field_validator("name")
    @classmethod
    def _check_printable(cls, name: str) -> str:
        if not name.isprintable():
            raise ValueError("A name cannot hold control characters")
        return name

    @model_validator(mode="after")
    def _check_beds_and_expiry(self) -> Self:
        if self.beds and self.role != "feeder":
            raise ValueError("Only a feeder can be limited to certain beds")
        if self.expires_us is not None and self.expires_us <= now_us():
            raise ValueError("The token would have expired already")
        return self


def digest(secret: str) -> str:
    """Hash a secret for storage. The secrets that neurobeat makes are long and random, so a fast hash is enough."""
    return hashlib.sha256(secret.encode()).hexdigest()


def create(
    connection: Connection, by: str, name: str, role: Role, beds: list[str] | None, expires_us: int | None
) -> tuple[TokenRow, str]:
    """Create a token, and return its row and its secret. The secret cannot be read again later."""
    secret = _TOKEN_PREFIX + secrets.token_hex(_SECRET_BYTES)
    grant = {"name": name, "role": role, "beds": beds}
    statement = insert(tokens).values(
        id=secrets.token_hex(_ID_BYTES),
        sha256=digest(secret),
        created_us=now_us(),
        created_by=by,
        expires_us=expires_us,
        **grant,
    )
    row = connection.execute(statement.returning(tokens)).one()
    expires_at = None if expires_us is None else to_iso(expires_us)
    audit.record(connection, by, "create_token", None, None, token=row.id, **grant, expires_at=expires_at)
    return row, secret


def revoke(connection: Connection, by: str, token_id: str) -> bool:
    """Revoke a token and end its sessions, and return whether the token exists. Revoking it again changes nothing."""
    statement = update(tokens).filter_by(id=token_id, revoked_us=None).values(revoked_us=now_us())
    if row := connection.execute(statement.returning(tokens)).first():
        connection.execute(delete(sessions).filter_by(token=token_id))
        audit.record(connection, by, "revoke_token", None, None, token=token_id, name=row.name)
    return connection.execute(select(tokens.c.id).filter_by(id=token_id)).first() is not None


def newest(
    connection: Connection, before: tuple[int, str] | None = None, limit: int | None = None
) -> Sequence[TokenRow]:
    """List tokens, newest first. `before` is the `created_us` and the id of the last token on the previous page."""
    query = select(tokens).order_by(tokens.c.created_us.desc(), tokens.c.id.desc()).limit(limit)
    if before:
        query = query.where(tuple_(tokens.c.created_us, tokens.c.id) < before)
    return connection.execute(query).all()


def callers(connection: Connection) -> dict[str, Caller]:
    """Return the holders of all tokens that are neither revoked nor expired, by the digest of their token."""
    unexpired = or_(tokens.c.expires_us.is_(None), tokens.c.expires_us > now_us())
    return {
        row.sha256: Caller(row.id, row.name, row.role, frozenset(row.beds) if row.beds else None, row.expires_us)
        for row in connection.execute(select(tokens).filter_by(revoked_us=None).where(unexpired))
    }


def tokens_revision(connection: Connection) -> object:
    """Return a value that changes whenever a token is created or revoked, for invalidating a cache."""
    return connection.execute(select(func.count(), func.count(tokens.c.revoked_us))).one()


def begin_session(connection: Connection, token_id: str, token_digest: str) -> str:
    """Create a session, and return its cookie. If the token then has too many sessions, its oldest one ends."""
    cookie = f"{secrets.token_hex(_ID_BYTES)}.{secrets.token_hex(_SECRET_BYTES)}"
    connection.execute(
        insert(sessions).values(id=parse_session_id(cookie), token=token_id, proof=session_proof(cookie, token_digest))
    )
    newest_first = select(sessions.c.number).filter_by(token=token_id).order_by(sessions.c.number.desc())
    connection.execute(delete(sessions).where(sessions.c.number.in_(newest_first.offset(MAX_SESSIONS_PER_TOKEN))))
    return cookie


def end_sessions(connection: Connection, ids: list[str]) -> None:
    """End the sessions that have these ids."""
    connection.execute(delete(sessions).where(sessions.c.id.in_(ids)))


def all_sessions(connection: Connection) -> Sequence[SessionRow]:
    """List the sessions of all tokens."""
    return connection.execute(select(sessions)).all()


def sessions_revision(connection: Connection) -> object:
    """Return a value that changes whenever a session begins or ends. It relies on numbers never being reused."""
    return connection.execute(select(func.count(), func.sum(sessions.c.number))).one()


def parse_session_id(cookie: str) -> str:
    """Return the session id in a cookie."""
    return cookie.partition(".")[0]


def session_proof(cookie: str, token_digest: str) -> str:
    """Return the hash by which a cookie is verified.

    It includes the token, so a session ends when the first admin token is replaced, although that token has no row.
    """
    return digest(f"{token_digest} {cookie}")
