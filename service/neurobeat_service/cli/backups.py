"""The commands that make a backup and restore one."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Typer

from neurobeat_service.cli import options
from neurobeat_service.cli.display import show
from neurobeat_service.errors import RefusalError
from neurobeat_service.settings import Settings, load_settings

if TYPE_CHECKING:
    import redis

    from neurobeat_service.store.database import Database

commands = Typer()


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
    from neurobeat_service.keeping.backups import back_up, read_manifest

    settings = load_settings(config, data_dir=data_dir, redis_url=redis_url, database_url=database_url)
    folder = DataFolder(settings.data_dir)
    folder.check_has_service(queue=not settings.redis_url, store=not settings.database_url)
    if file.exists():
        try:
            read_manifest(file)
        except RefusalError:
            raise RefusalError(f"{file} is there already, and is not a backup to replace. Name another file.") from None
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
    from neurobeat_service.keeping import backups

    settings = load_settings(config, data_dir=data_dir, redis_url=redis_url, database_url=database_url)
    folder, manifest = DataFolder(settings.data_dir), backups.read_manifest(file)
    with folder.held(demo=False), _storage(settings, with_valkey=not settings.redis_url) as storage:
        backups.restore(file, *storage, folder.path)
    show([("Restored", f"The backup of {manifest['time']}. Start `neurobeat serve` with the same options.")])


@contextmanager
def _storage(settings: Settings, *, with_valkey: bool) -> Iterator[tuple["Database", "redis.Redis"]]:
    from neurobeat_service.data_folder import database_url, redis_url
    from neurobeat_service.store.database import Database
    from neurobeat_service.supervision.service import queue_running
    from neurobeat_streaming.transport.connection import connect

    os.umask(0o077)
    with ExitStack() as stack:
        if with_valkey:
            stack.enter_context(queue_running(settings, threading.Event()))
        database = stack.enter_context(closing(Database(database_url(settings))))
        yield database, stack.enter_context(closing(connect(redis_url(settings))))
