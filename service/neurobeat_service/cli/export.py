"""The commands that write stays to files.

The commands that make a backup and restore one.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple, get_args

from typer import Argument, BadParameter, Option, Typer

from neurobeat_service.cli import options
from neurobeat_service.cli.options import settle_in, show, stop_on_signal
from neurobeat_service.errors import UserError
from neurobeat_service.settings import DecimalMark, ExportFormat, Settings, TableName, load_settings

if TYPE_CHECKING:
    import redis

    from neurobeat_service.store.database import Database

_FORMAT_OF_SUFFIX: dict[str, ExportFormat] = {
    ".csv": "csv",
    ".txt": "icm-text",
    ".h5": "icm-hdf5",
    ".hdf5": "icm-hdf5",
    ".parquet": "parquet",
}

_Query = dict[str, str | None]

commands = Typer()


class _Plan(NamedTuple):
    folder: Path
    queries: dict[str | None, _Query]
    route: str = "export"
    note: str | None = None


@commands.command()
def export(
    out: Annotated[
        Path, Option(metavar="DIR|FILE", help="A folder for all tables, or a file: stay.hdf5, report.html.")
    ],
    bed: Annotated[str | None, Option(metavar="ID", help="The bed whose current stay to export.")] = None,
    stay: Annotated[str | None, Option(metavar="ID", help="Any stay, current or past.")] = None,
    format: Annotated[ExportFormat | None, Option(help="What to write.", show_default="by suffix, or csv")] = None,
    table: Annotated[TableName | None, Option(help="For CSV and Parquet.", show_default="all")] = None,
    start: Annotated[str | None, Option(metavar="TIME", help="From this time, such as 2026-01-05T08:00Z.")] = None,
    end: Annotated[str | None, Option(metavar="TIME", help="Up to this time.")] = None,
    decimal: Annotated[DecimalMark | None, Option(help="For ICM+ text.", show_default="point")] = None,
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="The clock of an ICM+ file.", show_default="the service's")
    ] = None,
    url: options.Url = None,
    token: options.Token = None,
    ca_cert: options.CaCert = None,
    config: options.Config = None,
) -> None:
    """Save a stay from a running service as CSV, Parquet, ICM+-style text or HDF5, or a report."""
    from neurobeat_service.cli.client import Downloader, service_client
    from neurobeat_service.data_folder import client_token

    if not bed and not stay:
        raise BadParameter("Name the bed, or the stay with --stay.", param_hint="--bed")
    query = {"format": format, "table": table, "start": start, "end": end, "decimal": decimal, "timezone": timezone}
    plan = _plan(out, query)
    settings = load_settings(config, url=url, token=token, ca_cert=ca_cert)
    with service_client(settings.url, client_token(settings), settings.ca_cert) as client:
        service = Downloader(client)
        found = service.find_stay(bed, stay)
        paths = service.save(found, plan.folder, plan.queries, plan.route)
    show([("Stay", f"{found['id']}, bed {found['bed']}{', simulated' * found['simulated']}")])
    show(("Written", f"{path}, {path.stat().st_size:,} bytes") for path in paths)
    if plan.note:
        show([("Note", plan.note)])


def _plan(out: Path, query: _Query) -> _Plan:
    suffix, table = "" if out.is_dir() else out.suffix.lower(), query["table"]
    if suffix == ".html":
        if given := [f"--{name}" for name, value in query.items() if value]:
            raise BadParameter("A report is of the whole stay. Leave this out.", param_hint=given[0])
        return _Plan(out.parent, {out.name: {}}, "report")
    format = query["format"] or _FORMAT_OF_SUFFIX.get(suffix, "csv")
    has_tables, query = format in ("csv", "parquet"), query | {"format": format}
    if suffix in _FORMAT_OF_SUFFIX or (suffix and (table or not has_tables)):
        note = "That is the table of trends. Set --table for another, or give --out a folder for all."
        return _Plan(out.parent, {out.name: query}, note=note if has_tables and not table else None)
    if not has_tables:
        return _Plan(out, {None: query})
    return _Plan(
        out, {f"{name}.{format}": query | {"table": name} for name in ([table] if table else get_args(TableName))}
    )


@commands.command(hidden=True)
def exporter() -> None:
    """Keep the export folder of `serve` current."""
    stop = stop_on_signal()
    from neurobeat_service.export.rolling import keep_exporting

    settle_in("exporter", settings := load_settings(None))
    keep_exporting(settings, stop)


@commands.command()
def backup(
    file: Annotated[Path, Argument(help="The zip file to write.", show_default=False)],
    data_dir: options.DataDir = None,
    redis_url: options.RedisUrl = None,
    database_url: options.DatabaseUrl = None,
    config: options.Config = None,
) -> None:
    """Write all of a service's data into one file, whether or not it is running."""
    from neurobeat_service.data_folder import DataFolder
    from neurobeat_service.pipeline.backup import back_up, read_manifest

    settings = load_settings(config, data_dir=data_dir, redis_url=redis_url, database_url=database_url)
    folder = DataFolder(settings.data_dir)
    folder.check_has_service(queue=not settings.redis_url, store=not settings.database_url)
    if file.exists():
        try:
            read_manifest(file)
        except UserError:
            raise UserError(f"{file} is there already, and is not a backup to replace. Name another file.") from None
    with ExitStack() as stack:
        is_ours = not settings.redis_url and not folder.is_held
        if is_ours:
            stack.enter_context(folder.held(demo=folder.is_demo))
        back_up(file, *stack.enter_context(_storage(settings, with_valkey=is_ours)))
    show([("Written", f"{file}, {file.stat().st_size / 1e6:,.1f} MB. It holds patient data.")])


@commands.command()
def restore(
    file: Annotated[Path, Argument(help="A file that `backup` wrote.", show_default=False)],
    data_dir: options.DataDir = None,
    redis_url: options.RedisUrl = None,
    database_url: options.DatabaseUrl = None,
    config: options.Config = None,
) -> None:
    """Put a backup into an empty data folder, or an empty database and Redis. Then start `serve`."""
    from neurobeat_service.data_folder import DataFolder
    from neurobeat_service.pipeline import backup as backup_module

    settings = load_settings(config, data_dir=data_dir, redis_url=redis_url, database_url=database_url)
    folder, manifest = DataFolder(settings.data_dir), backup_module.read_manifest(file)
    with folder.held(demo=False), _storage(settings, with_valkey=not settings.redis_url) as storage:
        backup_module.restore(file, *storage, folder.path)
    show([("Restored", f"The backup of {manifest['time']}. Start `neurobeat serve` with the same options.")])


@contextmanager
def _storage(settings: Settings, *, with_valkey: bool) -> Iterator[tuple["Database", "redis.Redis"]]:
    from neurobeat_service.cli.supervisor import queue_running
    from neurobeat_service.data_folder import database_url, redis_url
    from neurobeat_service.store.database import Database
    from neurobeat_streaming.transport.client import connect

    os.umask(0o077)
    with ExitStack() as stack:
        if with_valkey:
            stack.enter_context(queue_running(settings, threading.Event()))
        database = stack.enter_context(closing(Database(database_url(settings))))
        yield database, stack.enter_context(closing(connect(redis_url(settings))))
