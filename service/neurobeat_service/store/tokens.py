"""Those who hold a token.

Tokens in the store. Making and revoking one are written to the audit trail here, whoever asks.

The sessions behind browsers' cookies. A cookie is a session's id, a dot and a secret.

What a new token is asked for with, over the API or on the command line.
"""

import hashlib
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator
from sqlalchemy import Connection, delete, func, insert, or_, select, tuple_, update

from neurobeat_service.schemas import Moment
from neurobeat_service.store import audit
from neurobeat_service.store.tables import sessions, tokens
from neurobeat_service.times import now_us, to_iso, to_us
from neurobeat_streaming.core.stays.stay import BED_PATTERN

Role = Literal["viewer", "clinician", "feeder", "admin"]


@dataclass(frozen=True)
class Caller:
    """`id` is the token's. A feeder with no `beds` may send to any."""

    id: str
    name: str
    role: Role
    beds: frozenset[str] | None = None
    expires_us: int | None = None
    is_guessable: bool = False

    @property
    def has_expired(self) -> bool:
        return self.expires_us is not None and self.expires_us <= now_us()


def digest(secret: str) -> str:
    # The secrets that we make are random and long, so a slow hash would add nothing.
    return hashlib.sha256(secret.encode()).hexdigest()


def create(
    connection: Connection, by: str, name: str, role: Role, beds: list[str] | None, expires_us: int | None
) -> tuple[Any, str]:
    """The row, and the token itself, which is not kept."""
    # The prefix lets people and secret scanners tell what it is.
    token, grant = f"nb_{secrets.token_hex(24)}", {"name": name, "role": role, "beds": beds}
    made = {"id": secrets.token_hex(8), "sha256": digest(token), "created_us": now_us(), "created_by": by}
    row = connection.execute(insert(tokens).values(**made, **grant, expires_us=expires_us).returning(tokens)).one()
    expires = None if expires_us is None else to_iso(expires_us)
    audit.record(connection, by, "create_token", None, None, token=row.id, **grant, expires_at=expires)
    return row, token


def revoke(connection: Connection, by: str, token_id: str) -> bool:
    """Whether there is such a token. Revoking it again changes nothing."""
    revoking = update(tokens).filter_by(id=token_id, revoked_us=None).values(revoked_us=now_us())
    if row := connection.execute(revoking.returning(tokens)).first():
        connection.execute(delete(sessions).filter_by(token=token_id))
        audit.record(connection, by, "revoke_token", None, None, token=token_id, name=row.name)
    return connection.execute(select(tokens.c.id).filter_by(id=token_id)).first() is not None


def newest(connection: Connection, before: tuple[int, str] | None = None, limit: int | None = None) -> Sequence[Any]:
    query = select(tokens).order_by(tokens.c.created_us.desc(), tokens.c.id.desc()).limit(limit)
    return connection.execute(query.where(tuple_(tokens.c.created_us, tokens.c.id) < before) if before else query).all()


def callers(connection: Connection) -> dict[str, Caller]:
    """Those in force, by their token's digest."""
    unexpired = or_(tokens.c.expires_us.is_(None), tokens.c.expires_us > now_us())
    return {
        row.sha256: Caller(row.id, row.name, row.role, frozenset(row.beds) if row.beds else None, row.expires_us)
        for row in connection.execute(select(tokens).filter_by(revoked_us=None).where(unexpired))
    }


def revision(connection: Connection) -> object:
    """Differs after every change."""
    return connection.execute(select(func.count(), func.count(tokens.c.revoked_us))).one()


MOST_PER_TOKEN = 1000


def begin_session(connection: Connection, token_id: str, token_digest: str) -> str:
    """The new session's cookie. Past the limit, the token's oldest session ends."""
    cookie = f"{secrets.token_hex(8)}.{secrets.token_hex(24)}"
    connection.execute(insert(sessions).values(id=id_of(cookie), token=token_id, proof=proof_of(cookie, token_digest)))
    newest = select(sessions.c.number).filter_by(token=token_id).order_by(sessions.c.number.desc())
    connection.execute(delete(sessions).where(sessions.c.number.in_(newest.offset(MOST_PER_TOKEN))))
    return cookie


def end_session(connection: Connection, ids: list[str]) -> None:
    connection.execute(delete(sessions).where(sessions.c.id.in_(ids)))


def all_sessions(connection: Connection) -> Sequence[Any]:
    return connection.execute(select(sessions)).all()


def sessions_revision(connection: Connection) -> object:
    """Differs after every change, since numbers only rise."""
    return connection.execute(select(func.count(), func.sum(sessions.c.number))).one()


def id_of(cookie: str) -> str:
    return cookie.partition(".")[0]


def proof_of(cookie: str, token_digest: str) -> str:
    # With the token in it, a session ends when the first admin token is replaced, though that token has no row.
    return digest(f"{token_digest} {cookie}")


class Grant(BaseModel):
    model_config = ConfigDict(extra="forbid", str_strip_whitespace=True)

    name: str = Field(min_length=1, max_length=64, description="Who holds it. The audit trail shows this.")
    role: Role
    beds: list[Annotated[str, Field(pattern=BED_PATTERN)]] | None = Field(
        None, min_length=1, max_length=2000, description="The only beds that a feeder may send to. By default, any."
    )
    expires_at: Moment | None = Field(None, description="By default, never.")

    @property
    def expires_us(self) -> int | None:
        return to_us(self.expires_at) if self.expires_at else None

    @field_validator("name")
    @classmethod
    def _printable(cls, name: str) -> str:
        if not name.isprintable():
            raise ValueError("A name cannot hold control characters")
        return name

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.beds and self.role != "feeder":
            raise ValueError("Only a feeder can be held to beds")
        if self.expires_us is not None and self.expires_us <= now_us():
            raise ValueError("The token would have expired already")
        return self
