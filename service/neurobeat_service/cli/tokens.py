"""The `token` commands: `create`, `list` and `revoke`.

They work directly on the database, so that an administrator who has lost every token can still make a new one.
"""

import getpass
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option, Typer

from neurobeat_service.cli import options
from neurobeat_service.errors import UserError
from neurobeat_service.settings import load_settings
from neurobeat_service.times import now_us, to_datetime

if TYPE_CHECKING:
    from sqlalchemy import Connection

    from neurobeat_service.store.rows import TokenRow
    from neurobeat_service.store.tokens import Grant

# The roles of `store.tokens`, repeated so that the help does not load SQLAlchemy and numpy. A test keeps them equal.
RoleName = Literal["viewer", "clinician", "feeder", "admin"]

_DURATION_UNITS = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days"}
_FLAG_BY_FIELD = {"name": "NAME", "beds": "--bed", "expires_at": "--expires"}

commands = Typer(
    help="Create, list and revoke access tokens. The service can be running or stopped.", no_args_is_help=True
)


@commands.command("create")
def create_command(
    name: Annotated[
        str,
        Argument(help="The person or device that uses the token. The audit trail shows this name.", show_default=False),
    ],
    role: Annotated[
        RoleName,
        Option(
            metavar="ROLE",
            help="What the token may do: viewer (read results), clinician (also manage alerts and stays, and export), "
            "feeder (only send data) or admin (everything).",
            show_default=False,
        ),
    ],
    beds: Annotated[
        list[str] | None,
        Option(
            "--bed",
            metavar="ID",
            help="Limit a feeder token to these beds, such as 1,2,3. Can be repeated.",
            show_default="any bed",
        ),
    ] = None,
    expires: Annotated[
        str | None,
        Option(
            metavar="WHEN",
            help="When the token expires: after a duration such as 12h or 90d, or at a time such as 2027-01-05T08:00Z.",
            show_default="never",
        ),
    ] = None,
    data_dir: options.DataDir = None,
    database_url: options.DatabaseUrl = None,
    config: options.Config = None,
) -> None:
    """Create a token and print it. It cannot be shown again."""
    from neurobeat_service.store import tokens

    bed_names = [bed for listed in beds for bed in listed.split(",")] if beds else None
    expires_at = None if expires is None else _parse_expiry(expires)
    grant = _validate_grant(name=name, role=role, beds=bed_names, expires_at=expires_at)
    with _transaction(config, data_dir, database_url) as connection:
        row, token = tokens.create(connection, _audit_name(), grant.name, grant.role, grant.beds, grant.expires_us)
    print(f"Created a token for {row.name}, with role {role} and id {row.id}. It is shown only once.", file=sys.stderr)
    print(token)


@commands.command("list")
def list_command(
    data_dir: options.DataDir = None, database_url: options.DatabaseUrl = None, config: options.Config = None
) -> None:
    """List the tokens, newest first. The admin token from the data folder or the settings is not listed."""
    from neurobeat_service.store import tokens

    with _transaction(config, data_dir, database_url) as connection:
        rows: Sequence[TokenRow] = tokens.newest(connection)
    table = [("ID", "NAME", "ROLE", "STATE", "BEDS")]
    table += [(row.id, row.name, row.role, _format_state(row), ",".join(row.beds or ["any"])) for row in rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for line in table:
        cells = [cell.ljust(width) for cell, width in zip(line, widths, strict=True)]
        print("  ".join(cells).rstrip())


@commands.command("revoke")
def revoke_command(
    id_or_name: Annotated[str, Argument(metavar="ID", help="The token's id or name.", show_default=False)],
    data_dir: options.DataDir = None,
    database_url: options.DatabaseUrl = None,
    config: options.Config = None,
) -> None:
    """Revoke a token permanently. Browsers that use it are signed out, and its websockets are closed."""
    from neurobeat_service.store import tokens

    with _transaction(config, data_dir, database_url) as connection:
        matches: list[TokenRow] = [row for row in tokens.newest(connection) if id_or_name in (row.id, row.name)]
        unrevoked = [row for row in matches if row.revoked_us is None]
        # Revoking a token for the second time is not an error.
        candidates = unrevoked or matches[:1]
        if len(candidates) != 1:
            count = len(candidates) or "No"
            raise UserError(f"{count} tokens have that id or name. Give an id from `neurobeat token list`.")
        row = candidates[0]
        tokens.revoke(connection, _audit_name(), row.id)
    print(f"Revoked the token of {row.name}, with id {row.id}.")


@contextmanager
def _transaction(config: Path | None, data_dir: Path | None, url: str | None) -> Iterator["Connection"]:
    """Open the service's database, and yield a write transaction."""
    from neurobeat_service.data_folder import DataFolder, database_url
    from neurobeat_service.store.database import Database

    settings = load_settings(config, data_dir=data_dir, database_url=url)
    # A token that was created in a mistyped folder would look valid, but no service would accept it.
    if not settings.database_url and not os.access(DataFolder(settings.data_dir).database, os.W_OK):
        raise UserError(
            f"{settings.data_dir} holds no store (database) that this user can write to. "
            "Set --data-dir or --database-url, or run `neurobeat serve` once."
        )
    with closing(Database(database_url(settings))) as database:
        database.migrate()
        with database.writing() as connection:
            yield connection


def _validate_grant(**fields: object) -> "Grant":
    """Validate a request for a token as the API does, and name the flag that is wrong."""
    from pydantic import ValidationError

    from neurobeat_service.store.tokens import Grant

    try:
        return Grant.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        message = first["msg"].removeprefix("Value error, ")
        if first["loc"]:
            flag = _FLAG_BY_FIELD[str(first["loc"][0])]
            message = f"{flag}: {message}"
        raise UserError(f"{message}.") from None


def _parse_expiry(text: str) -> str:
    """Convert a duration from now, a date or a time to an ISO 8601 time. A date means its midnight in UTC."""
    if match := re.fullmatch(rf"([0-9]{{1,5}}) ?({'|'.join(_DURATION_UNITS)})", text):
        count, unit = match.groups()
        lifetime = timedelta(**{_DURATION_UNITS[unit]: int(count)})
        return (datetime.now(UTC) + lifetime).isoformat()
    if not re.match(r"\d{4}-", text):
        raise UserError(
            f"--expires: {text!r} is not a duration, such as 30min, 12h or 90d, or a time, such as 2027-01-05T08:00Z."
        )
    is_date = len(text) == len("YYYY-MM-DD")
    return f"{text}T00:00:00Z" if is_date else text


def _format_state(row: "TokenRow") -> str:
    if row.revoked_us is not None:
        return "revoked"
    if row.expires_us is None:
        return "active"
    if row.expires_us <= now_us():
        return "expired"
    return f"active until {to_datetime(row.expires_us):%Y-%m-%d %H:%M} UTC"


def _audit_name() -> str:
    """Return the name under which the audit trail records the person who runs the command."""
    try:
        return f"{getpass.getuser()} (command line)"
    except (KeyError, OSError):
        return f"user {os.getuid()} (command line)"
