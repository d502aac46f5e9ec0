"""The process that takes the watched folder and HL7."""

from typing import Annotated

from typer import Option, Typer

from neurobeat_service.cli.lasting import settle_in, stop_on_signal
from neurobeat_service.settings import load_settings

commands = Typer()


@commands.command(hidden=True)
def feeds(fd: Annotated[int | None, Option()] = None) -> None:
    """Follow the watched folder, and take HL7 on a socket that `serve` holds."""
    settle_in("feeds", settings := load_settings(None))
    stop = stop_on_signal()
    from neurobeat_service.feeds.running import run_feeds

    run_feeds(settings, fd, stop)
