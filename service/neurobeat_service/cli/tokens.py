"""The commands that manage tokens. They work on the store itself, so a locked-out admin has a way back."""

import getpass
import os
import re
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

from neurobeat_service.cli import options
from neurobeat_service.errors import UserError
from neurobeat_service.settings import load_settings
from neurobeat_service.store.tokens import Role
from neurobeat_service.times import now_us, to_datetime

if TYPE_CHECKING:
    from sqlalchemy import Connection

    from neurobeat_service.store.tokens import Grant

_UNITS = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days"}
_FLAGS = {"name": "NAME: ", "beds": "--bed: ", "expires_at": "--expires: "}

commands = Typer()
_token = Typer(help="Create, list and revoke tokens. The service need not be running.", no_args_is_help=True)
commands.add_typer(_token, name="token")


@_token.command()
def create(
    name: Annotated[str, Argument(help="Who holds it. The audit trail shows this.", show_default=False)],
    role: Annotated[Role, Option(help="What it may do.", show_default=False)],
    beds: Annotated[
        list[str] | None, Option("--bed", metavar="ID", help="A bed that a feeder is held to.", show_default="any")
    ] = None,
    expires: Annotated[
        str | None, Option(metavar="WHEN", help="Such as 12h, 90d or 2027-01-05T08:00:00Z.", show_default="never")
    ] = None,
    data_dir: options.DataDir = None,
    database_url: options.DatabaseUrl = None,
    config: options.Config = None,
) -> None:
    """Make a token and print it. It cannot be shown again."""
    from neurobeat_service.store import tokens

    beds = [bed for joined in beds for bed in joined.split(",")] if beds else None
    grant = _grant(name=name, role=role, beds=beds, expires_at=None if expires is None else _moment(expires))
    with _store(config, data_dir, database_url) as connection:
        row, token = tokens.create(connection, _operator(), grant.name, grant.role, grant.beds, grant.expires_us)
    print(f"Made the {role} token {row.id} for {row.name}. It is shown only this once.", file=sys.stderr)
    print(token)


@_token.command("list")
def list_tokens(
    data_dir: options.DataDir = None, database_url: options.DatabaseUrl = None, config: options.Config = None
) -> None:
    """List the tokens, newest first. The first admin token is not among them."""
    from neurobeat_service.store import tokens

    with _store(config, data_dir, database_url) as connection:
        rows = tokens.newest(connection)
    table = [("ID", "NAME", "ROLE", "STATE", "BEDS")]
    table += [(row.id, row.name, row.role, _state(row), ",".join(row.beds or ["any"])) for row in rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for line in table:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


@_token.command()
def revoke(
    which: Annotated[str, Argument(metavar="ID", help="The token's id, or its name.", show_default=False)],
    data_dir: options.DataDir = None,
    database_url: options.DatabaseUrl = None,
    config: options.Config = None,
) -> None:
    """End a token for good, with its cookies and its websockets."""
    from neurobeat_service.store import tokens

    with _store(config, data_dir, database_url) as connection:
        rows = [row for row in tokens.newest(connection) if which in (row.id, row.name)]
        rows = [row for row in rows if row.revoked_us is None] or rows[:1]
        if len(rows) != 1:
            raise UserError(f"{len(rows) or 'No'} tokens have that id or name. Take an id from `token list`.")
        tokens.revoke(connection, _operator(), rows[0].id)
    print(f"The token {rows[0].id} of {rows[0].name} is revoked.")


@contextmanager
def _store(config: Path | None, data_dir: Path | None, url: str | None) -> Iterator["Connection"]:
    from neurobeat_service.data_folder import DataFolder, database_url
    from neurobeat_service.store.database import Database

    settings = load_settings(config, data_dir=data_dir, database_url=url)
    # A token made in a mistyped folder would seem good, and open nothing.
    if not settings.database_url and not os.access(DataFolder(settings.data_dir).database, os.W_OK):
        raise UserError(
            f"{settings.data_dir} holds no store that this user can write. "
            "Set --data-dir or --database-url, or run `neurobeat serve` once."
        )
    with closing(Database(database_url(settings))) as database:
        database.migrate()
        with database.writing() as connection:
            yield connection


def _grant(**asked: object) -> "Grant":
    from pydantic import ValidationError

    from neurobeat_service.store.tokens import Grant

    try:
        return Grant.model_validate(asked)
    except ValidationError as error:
        first = error.errors()[0]
        flag = _FLAGS[str(first["loc"][0])] if first["loc"] else ""
        raise UserError(f"{flag}{first['msg'].removeprefix('Value error, ')}.") from None


def _moment(when: str) -> str:
    if span := re.fullmatch(rf"([0-9]{{1,5}}) ?({'|'.join(_UNITS)})", when):
        return (datetime.now(UTC) + timedelta(**{_UNITS[span[2]]: int(span[1])})).isoformat()
    if not re.match(r"\d{4}-", when):
        raise UserError(f"--expires: {when!r} is neither a span, such as 30min, 12h or 90d, nor an ISO 8601 time.")
    return f"{when}T00:00:00Z" if len(when) == len("2027-01-05") else when


def _state(row: Any) -> str:
    if row.revoked_us is not None:
        return "revoked"
    if row.expires_us is None:
        return "active"
    return "expired" if row.expires_us <= now_us() else f"active until {to_datetime(row.expires_us):%Y-%m-%d %H:%M} UTC"


def _operator() -> str:
    try:
        return f"{getpass.getuser()} (command line)"
    except (KeyError, OSError):
        return f"user {os.getuid()} (command line)"
