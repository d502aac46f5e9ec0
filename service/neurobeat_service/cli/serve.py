"""The process that takes the watched folder and HL7.

The commands that keep running: serve and worker.

The command that runs a simulated ward.
"""

import os
import socket
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import platformdirs
from typer import Argument, Option, Typer

from neurobeat_service import DISCLAIMER
from neurobeat_service.cli import options
from neurobeat_service.cli.options import progress_bar, say, settle_in, stop_on_signal
from neurobeat_service.settings import Settings, load_settings

if TYPE_CHECKING:
    from neurobeat_service.cli.supervisor import Service

commands = Typer()


@commands.command(hidden=True)
def feeds(fd: Annotated[int | None, Option()] = None) -> None:
    """Follow the watched folder, and take HL7 on a socket that `serve` holds."""
    settle_in("feeds", settings := load_settings(None))
    stop = stop_on_signal()
    from neurobeat_service.feeds.main import run_feeds

    run_feeds(settings, fd, stop)


def describe_feeds(settings: Settings, hl7_port: int | None) -> Iterator[str]:
    """What `serve` says of them as it starts."""
    from neurobeat_service.tls import is_loopback

    if settings.watch:
        yield f"Following the files in {settings.watch / 'BED'}"
    if hl7_port:
        host = settings.hl7_host or settings.host
        yield f"Taking HL7 on port {hl7_port} of {host}, only from {', '.join(settings.hl7_senders)}"
        if is_loopback(host):
            yield "No other machine can reach that port. For a monitor, set --hl7-host and list it with --hl7-sender."


def serve(
    host: options.Host = None,
    port: options.Port = None,
    data_dir: options.DataDir = None,
    redis_url: options.RedisUrl = None,
    database_url: options.DatabaseUrl = None,
    workers: Annotated[bool | None, Option(help="Run the workers here too, or leave them to other machines.")] = None,
    fitters: Annotated[int | None, Option(help="How many fitter processes to run.", show_default="1")] = None,
    watch: Annotated[Path | None, Option(metavar="DIR", help="Follow the files in DIR/BED.")] = None,
    hl7_port: Annotated[int | None, Option(help="Take HL7 v2 over MLLP on this port.", show_default="off")] = None,
    hl7_host: Annotated[str | None, Option(help="The address to take HL7 on.", show_default="as --host")] = None,
    hl7_senders: Annotated[
        list[str] | None,
        Option("--hl7-sender", metavar="ADDRESS", help="A sender of HL7, or a network.", show_default="127.0.0.1"),
    ] = None,
    export_dir: Annotated[Path | None, Option(metavar="DIR", help="Keep ICM+-style files of results here.")] = None,
    rate: options.Rate = None,
    timezone: options.Timezone = None,
    dates: options.Dates = None,
    channels: options.Channels = None,
    units: options.Units = None,
    bed_names: options.BedNames = None,
    tls_cert: Annotated[Path | None, Option(metavar="FILE", help="Serve HTTPS with this PEM certificate.")] = None,
    tls_key: Annotated[Path | None, Option(metavar="FILE", help="Its key.", show_default="in the same file")] = None,
    proxies: Annotated[
        list[str] | None, Option("--proxy", metavar="ADDRESS", help="A proxy whose X-Forwarded headers are believed.")
    ] = None,
    origins: Annotated[
        list[str] | None, Option("--origin", metavar="URL", help="A site whose pages may call the API.")
    ] = None,
    engine: options.Engine = None,
    repair_rule: options.RepairRule = None,
    config: options.Config = None,
) -> None:
    """Run the service: the API, the dashboard and the workers."""
    from neurobeat_service.cli.supervisor import running
    from neurobeat_service.data_folder import DataFolder
    from neurobeat_service.tls import check_exposure

    storage = {"data_dir": data_dir, "redis_url": redis_url, "database_url": database_url}
    work = {"workers": workers, "fitters": fitters, "engine": engine, "repair_rule": repair_rule}
    hl7 = {"hl7_port": hl7_port, "hl7_host": hl7_host, "hl7_senders": hl7_senders}
    feeds = {"watch": watch, "export_dir": export_dir, **hl7}
    naming = options.reading(rate, timezone, dates, channels, units)
    naming["bed_names"] = options.pairs(bed_names, "--bed-name")
    access = {"tls_cert": tls_cert, "tls_key": tls_key, "proxies": proxies, "origins": origins}
    settings = load_settings(config, host=host, port=port, **storage, **work, **feeds, **naming, **access)
    settle_in("serve", settings)
    check_exposure(settings)
    folder = DataFolder(settings.data_dir)
    with folder.held(demo=False), running(settings, stop_on_signal()) as service:
        is_new = not settings.admin_token and not folder.token()
        token = folder.make_token() if is_new else folder.token()
        if service.wait_for("/healthz"):
            say(f"{DISCLAIMER}\nServing at {service.url}, with data in {folder.path}")
            for line in describe_feeds(settings, service.hl7_port):
                say(line)
            # After the first start the link is for a terminal only, so that the token stays out of logs.
            if is_new or (not settings.admin_token and sys.stdout.isatty()):
                say(f"Sign in: {service.url}/#token={token}")
            if not settings.admin_token:
                say(f"The token is kept in {folder.token_file}")
        while service.tend():
            pass


def worker(
    role: Annotated[Literal["monitor", "fitter", "recorder"], Argument(show_default=False)],
    data_dir: options.DataDir = None,
    redis_url: options.RedisUrl = None,
    database_url: options.DatabaseUrl = None,
    name: Annotated[str | None, Option(help="Unique in its role.", show_default="host and process id")] = None,
    engine: options.Engine = None,
    repair_rule: options.RepairRule = None,
    config: options.Config = None,
) -> None:
    """Run one role, to add a process or a machine to a service."""
    from neurobeat_service.cli.supervisor import run_worker
    from neurobeat_service.data_folder import DataFolder

    storage = {"data_dir": data_dir, "redis_url": redis_url, "database_url": database_url}
    settings = load_settings(config, **storage, engine=engine, repair_rule=repair_rule)
    settle_in(role, settings)
    needs_store = role == "recorder" and not settings.database_url
    DataFolder(settings.data_dir).check_has_service(queue=not settings.redis_url, store=needs_store)
    run_worker(settings, role, name or f"{socket.gethostname()}-{os.getpid()}", stop_on_signal)


def compile_kernels() -> None:
    """Compile the numerical code now, so that the first start need not."""
    import neurobeat_models
    from neurobeat_streaming.core import heart

    heart.warm_up()
    neurobeat_models.warm_up()


def api(fd: Annotated[int, Option()]) -> None:
    """Run the API on a socket that `serve` holds."""
    from neurobeat_service.api.server import run_api

    settle_in("api", settings := load_settings(None))
    run_api(settings, fd)


def demo(
    host: options.Host = None,
    port: options.Port = None,
    data_dir: Annotated[
        Path | None, Option(help="A folder for the demo alone.", show_default="in the user's cache")
    ] = None,
    config: options.Config = None,
) -> None:
    """Run a simulated ward, with hours of history already there. It starts afresh each time."""
    from neurobeat_service.cli.supervisor import running
    from neurobeat_service.data_folder import DataFolder
    from neurobeat_service.tls import check_exposure

    # Whatever the variables and the TOML file say, the demo stays out of a real service's storage and pages nobody.
    data_dir = data_dir or platformdirs.user_cache_path("neurobeat") / "demo"
    settings = load_settings(config, host=host, port=port, data_dir=data_dir, workers=True)
    outside = ("redis_url", "database_url", "watch", "hl7_port", "export_dir", "tls_cert", "tls_key")
    settings = settings.model_copy(update={**dict.fromkeys(outside), "webhooks": []})
    settle_in("demo", settings)
    check_exposure(settings)
    folder = DataFolder(settings.data_dir)
    with folder.held(demo=True):
        folder.empty_demo()
        token = folder.token() or folder.make_token()
        with running(settings, stop_on_signal()) as service:
            say(f"{DISCLAIMER}\nStarting. The first start compiles the numerical code, which takes about a minute.")
            if service.wait_for("/readyz"):
                say(f"Sign in to the simulated ward, and stop it with Ctrl-C:\n\n  {service.url}/#token={token}\n")
                _feed(service, token)


def _feed(service: "Service", token: str) -> None:
    from neurobeat_service.cli.client import HISTORY_S, Sender, feed_ward

    sent_s = [0.0]
    with closing(Sender(service.url, token)) as sender, ThreadPoolExecutor(1) as pool:
        feeding = pool.submit(feed_ward, sender, service.stop, lambda seconds: sent_s.__setitem__(0, seconds))
        try:
            with progress_bar("Sending history", HISTORY_S) as progress:
                while sent_s[0] < HISTORY_S and not feeding.done() and service.tend():
                    progress(sent_s[0])
            if sent_s[0] >= HISTORY_S:
                say(f"{HISTORY_S // 3600} h of history are sent, and the beds are now live.")
            while not feeding.done() and service.tend():
                pass
        finally:
            service.stop.set()
        feeding.result()
