"""The commands that keep running: serve and worker."""

import os
import socket
import sys
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from neurobeat_service import DISCLAIMER
from neurobeat_service.cli import options
from neurobeat_service.cli.display import say
from neurobeat_service.cli.feeding import describe_feeds
from neurobeat_service.cli.lasting import settle_in, stop_on_signal
from neurobeat_service.settings import load_settings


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
    from neurobeat_service.access.tls import check_exposure
    from neurobeat_service.data_folder import DataFolder
    from neurobeat_service.supervision.service import running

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
    from neurobeat_service.data_folder import DataFolder
    from neurobeat_service.roles import run_worker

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
    from neurobeat_service.api.listening import run_api

    settle_in("api", settings := load_settings(None))
    run_api(settings, fd)
