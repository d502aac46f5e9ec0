"""The sessions behind browsers' cookies. A cookie is a session's id, a dot and a secret."""

import secrets
from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, delete, func, insert, select

from neurobeat_service.access.callers import digest
from neurobeat_service.store.tables import sessions

MOST_PER_TOKEN = 1000


def begin(connection: Connection, token_id: str, token_digest: str) -> str:
    """The new session's cookie. Past the limit, the token's oldest session ends."""
    cookie = f"{secrets.token_hex(8)}.{secrets.token_hex(24)}"
    connection.execute(insert(sessions).values(id=id_of(cookie), token=token_id, proof=proof_of(cookie, token_digest)))
    newest = select(sessions.c.number).filter_by(token=token_id).order_by(sessions.c.number.desc())
    connection.execute(delete(sessions).where(sessions.c.number.in_(newest.offset(MOST_PER_TOKEN))))
    return cookie


def end(connection: Connection, ids: list[str]) -> None:
    connection.execute(delete(sessions).where(sessions.c.id.in_(ids)))


def every(connection: Connection) -> Sequence[Any]:
    return connection.execute(select(sessions)).all()


def revision(connection: Connection) -> object:
    """Differs after every change, since numbers only rise."""
    return connection.execute(select(func.count(), func.sum(sessions.c.number))).one()


def id_of(cookie: str) -> str:
    return cookie.partition(".")[0]


def proof_of(cookie: str, token_digest: str) -> str:
    # With the token in it, a session ends when the first admin token is replaced, though that token has no row.
    return digest(f"{token_digest} {cookie}")
