"""Tokens in the store. Making and revoking one are written to the audit trail here, whoever asks."""

import secrets
from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, delete, func, insert, or_, select, tuple_, update

from neurobeat_service.access.callers import Caller, Role, digest
from neurobeat_service.store import journal
from neurobeat_service.store.tables import sessions, tokens
from neurobeat_service.times import now_us, to_iso


def create(
    connection: Connection, by: str, name: str, role: Role, beds: list[str] | None, expires_us: int | None
) -> tuple[Any, str]:
    """The row, and the token itself, which is not kept."""
    # The prefix lets people and secret scanners tell what it is.
    token, grant = f"nb_{secrets.token_hex(24)}", {"name": name, "role": role, "beds": beds}
    made = {"id": secrets.token_hex(8), "sha256": digest(token), "created_us": now_us(), "created_by": by}
    row = connection.execute(insert(tokens).values(**made, **grant, expires_us=expires_us).returning(tokens)).one()
    expires = None if expires_us is None else to_iso(expires_us)
    journal.record(connection, by, "create_token", None, None, token=row.id, **grant, expires_at=expires)
    return row, token


def revoke(connection: Connection, by: str, token_id: str) -> bool:
    """Whether there is such a token. Revoking it again changes nothing."""
    revoking = update(tokens).filter_by(id=token_id, revoked_us=None).values(revoked_us=now_us())
    if row := connection.execute(revoking.returning(tokens)).first():
        connection.execute(delete(sessions).filter_by(token=token_id))
        journal.record(connection, by, "revoke_token", None, None, token=token_id, name=row.name)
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
