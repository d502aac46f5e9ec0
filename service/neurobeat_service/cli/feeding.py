"""The process that takes the watched folder and HL7."""

from collections.abc import Iterator
from typing import Annotated

from typer import Option, Typer

from neurobeat_service.cli.lasting import settle_in, stop_on_signal
from neurobeat_service.settings import Settings, load_settings

commands = Typer()


@commands.command(hidden=True)
def feeds(fd: Annotated[int | None, Option()] = None) -> None:
    """Follow the watched folder, and take HL7 on a socket that `serve` holds."""
    settle_in("feeds", settings := load_settings(None))
    stop = stop_on_signal()
    from neurobeat_service.feeds.running import run_feeds

    run_feeds(settings, fd, stop)


def describe_feeds(settings: Settings, hl7_port: int | None) -> Iterator[str]:
    """What `serve` says of them as it starts."""
    from neurobeat_service.access.tls import is_loopback

    if settings.watch:
        yield f"Following the files in {settings.watch / 'BED'}"
    if hl7_port:
        host = settings.hl7_host or settings.host
        yield f"Taking HL7 on port {hl7_port} of {host}, only from {', '.join(settings.hl7_senders)}"
        if is_loopback(host):
            yield "No other machine can reach that port. For a monitor, set --hl7-host and list it with --hl7-sender."
