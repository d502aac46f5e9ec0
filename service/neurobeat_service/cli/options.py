"""Flags that several commands share. A flag left out is None, so that a variable or the TOML file can set it.

Progress bars and closing summaries.

What the commands that read files share.

What every process of a running service does.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from rich.console import Console
from rich.progress import Progress
from typer import Argument, BadParameter, Option

from neurobeat_service import settings
from neurobeat_service.errors import UserError
from neurobeat_service.logs import set_up_logs
from neurobeat_service.settings import DateOrder, Settings

Config = Annotated[Path | None, Option(envvar="NEUROBEAT_CONFIG", help="A TOML file of options.")]
Host = Annotated[str | None, Option(help="The address to listen on.", show_default="127.0.0.1")]
Port = Annotated[int | None, Option(help="The port to listen on; 0 takes a free one.", show_default="8000")]
DataDir = Annotated[Path | None, Option(help="Where data is kept.", show_default="in the user's data folder")]
RedisUrl = Annotated[str | None, Option(help="Redis 7 or Valkey.", show_default="the built-in Valkey")]
DatabaseUrl = Annotated[str | None, Option(help="PostgreSQL or SQLite.", show_default="SQLite in the data folder")]
Engine = Annotated[settings.Engine | None, Option(help="What fits the windows.", show_default="numba")]
RepairRule = Annotated[settings.RepairRule | None, Option(help="How intervals are judged.", show_default="pattern")]
Files = Annotated[list[Path], Argument(help="One recording, in one file or several.", show_default=False)]
Rate = Annotated[float | None, Option(metavar="HZ", help="The sampling rate of a file that does not state it.")]
Timezone = Annotated[str | None, Option(metavar="ZONE", help="The zone of the file's clock, such as Europe/Lisbon.")]
Dates = Annotated[DateOrder | None, Option(help="How to read a date such as 03/04/2026.")]
Channels = Annotated[
    list[str] | None, Option("--channel", metavar="LABEL=NAME", help="Our name for a label, such as P2=icp.")
]
Units = Annotated[
    list[str] | None, Option("--unit", metavar="LABEL=UNIT", help="The unit of a label's values, such as P2=kPa.")
]
BedNames = Annotated[
    list[str] | None, Option("--bed-name", metavar="THEIRS=OURS", help="The bed that a folder or HL7 location means.")
]
Url = Annotated[str | None, Option(help="The service.", show_default="http://127.0.0.1:8000")]
Token = Annotated[str | None, Option(help="Its token.", show_default="that of the service on this machine")]
CaCert = Annotated[Path | None, Option(metavar="FILE", help="The PEM certificate of a private authority to trust.")]


def reading(
    rate: float | None, timezone: str | None, dates: str | None, channels: list[str] | None, units: list[str] | None
) -> dict[str, Any]:
    """The flags on reading files, as settings."""
    mapped = {"channels": pairs(channels, "--channel"), "units": pairs(units, "--unit")}
    return {"rate": rate, "timezone": timezone, "dates": dates, **mapped}


def pairs(texts: list[str] | None, flag: str) -> dict[str, str] | None:
    split = [text.rpartition("=") for text in texts or []]
    if not all(theirs.strip() for theirs, _, _ in split):
        raise BadParameter("Write it as THEIRS=OURS.", param_hint=flag)
    return {theirs.strip(): ours.strip() for theirs, _, ours in split} or None


@contextmanager
def progress_bar(label: str, total: float) -> Iterator[Callable[[float], None]]:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(label, total=total)
        yield lambda done: progress.update(task, completed=done)


def show(lines: Iterable[tuple[str, str]]) -> None:
    for label, text in lines:
        say(f"{label:<10} {text}")


def say(text: str) -> None:
    print(text, flush=True)


@contextmanager
def refusing_bad_files() -> Iterator[None]:
    """A recording is read in pieces, so a fault in it may show long after it is opened."""
    from neurobeat_streaming.readers import ReadError

    try:
        yield
    except ReadError as error:
        raise UserError(str(error)) from None


def settle_in(part: str, settings: Settings) -> None:
    """Its files are private, and its log says which part it is."""
    os.umask(0o077)
    set_up_logs(part, settings.log_format)


def stop_on_signal() -> threading.Event:
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        # From a thread: the handler may have interrupted a wait that holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    return stop
