"""The `backup` and `restore` commands."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Typer

from neurobeat_service.cli import options
from neurobeat_service.cli.console import print_summary
from neurobeat_service.errors import UserError
from neurobeat_service.settings import Settings, load_settings

if TYPE_CHECKING:
    import redis

    from neurobeat_service.store.database import Database

commands = Typer()


@commands.command("backup")
def backup_command(
    file: Annotated[Path, Argument(help="The zip file to write.", show_default=False)],
    data_dir: options.DataDir = None,
    redis_url: options.RedisUrl = None,
    database_url: options.DatabaseUrl = None,
    config: options.Config = None,
) -> None:
    """Save all of a service's data in one file. The service can be running or stopped."""
    from neurobeat_service.data_folder import DataFolder
    from neurobeat_service.pipeline.backup import back_up, read_manifest

    settings = load_settings(config, data_dir=data_dir, redis_url=redis_url, database_url=database_url)
    folder = DataFolder(settings.data_dir)
    folder.check_has_service(queue=not settings.redis_url, store=not settings.database_url)
    if file.exists():
        try:
            read_manifest(file)
        except UserError:
            raise UserError(f"{file} already exists, and is not a backup to replace. Name another file.") from None
    with ExitStack() as stack:
        # The built-in Valkey server of a stopped service has to be started, so that its queues can be read.
        start_valkey = not settings.redis_url and not folder.is_locked
        if start_valkey:
            stack.enter_context(folder.locked(demo=folder.is_demo))
        database, client = stack.enter_context(_open_storage(settings, start_valkey=start_valkey))
        back_up(file, database, client)
    print_summary([("Written", f"{file}, {file.stat().st_size / 1e6:,.1f} MB. It holds patient data.")])


@commands.command("restore")
def restore_command(
    file: Annotated[Path, Argument(help="A file that `neurobeat backup` wrote.", show_default=False)],
    data_dir: options.DataDir = None,
    redis_url: options.RedisUrl = None,
    database_url: options.DatabaseUrl = None,
    config: options.Config = None,
) -> None:
    """Restore a backup into an empty data folder, or into an empty database and Redis server."""
    from neurobeat_service.data_folder import DataFolder
    from neurobeat_service.pipeline.backup import read_manifest, restore

    settings = load_settings(config, data_dir=data_dir, redis_url=redis_url, database_url=database_url)
    folder = DataFolder(settings.data_dir)
    manifest = read_manifest(file)
    with folder.locked(demo=False), _open_storage(settings, start_valkey=not settings.redis_url) as (database, client):
        restore(file, database, client, folder.path)
    print_summary([("Restored", f"The backup of {manifest['time']}. Start `neurobeat serve` with the same options.")])


@contextmanager
def _open_storage(settings: Settings, *, start_valkey: bool) -> Iterator[tuple["Database", "redis.Redis"]]:
    """Connect to the database and to Redis. Files that are created from here on are private to this user."""
    from neurobeat_service.cli.supervisor import redis_ready
    from neurobeat_service.data_folder import database_url, redis_url
    from neurobeat_service.store.database import Database
    from neurobeat_streaming.transport.client import connect

    os.umask(0o077)
    with ExitStack() as stack:
        if start_valkey:
            stack.enter_context(redis_ready(settings, threading.Event()))
        database = stack.enter_context(closing(Database(database_url(settings))))
        client = stack.enter_context(closing(connect(redis_url(settings))))
        yield database, client
