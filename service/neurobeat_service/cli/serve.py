"""The commands that run the service: `serve`, `demo`, `worker` and `compile`, and the hidden child processes."""

import os
import signal
import socket
import sys
import threading
from pathlib import Path
from typing import Annotated, Literal

import platformdirs
from typer import Argument, Option

from neurobeat_service import DISCLAIMER
from neurobeat_service.cli import options
from neurobeat_service.cli.console import print_line
from neurobeat_service.logs import set_up_logs
from neurobeat_service.settings import Settings, load_settings

# Whatever the environment and the TOML file say, the demo does not use a real service's storage, feeds or certificate.
_UNSET_IN_DEMO = ("redis_url", "database_url", "watch", "hl7_port", "export_dir", "tls_cert", "tls_key")


def serve(
    host: options.Host = None,
    port: options.Port = None,
    data_dir: options.DataDir = None,
    redis_url: options.RedisUrl = None,
    database_url: options.DatabaseUrl = None,
    workers: Annotated[
        bool | None,
        Option(
            help="Whether to start the workers too. With --no-workers, start them with `neurobeat worker`.",
            show_default="start them",
        ),
    ] = None,
    fitters: Annotated[int | None, Option(help="The number of processes that fit the model.", show_default="1")] = None,
    watch: Annotated[
        Path | None,
        Option(metavar="DIR", help="Read new and growing files from this folder, which has a subfolder for each bed."),
    ] = None,
    hl7_port: Annotated[
        int | None, Option(help="Receive HL7 v2 messages over MLLP on this port.", show_default="off")
    ] = None,
    hl7_host: Annotated[
        str | None, Option(help="The address to listen on for HL7.", show_default="the same as --host")
    ] = None,
    hl7_senders: Annotated[
        list[str] | None,
        Option(
            "--hl7-sender",
            metavar="ADDRESS",
            help="An IP address or network that may send HL7. Can be repeated.",
            show_default="only this machine",
        ),
    ] = None,
    export_dir: Annotated[
        Path | None, Option(metavar="DIR", help="Write the results continuously to this folder, as ICM+ text files.")
    ] = None,
    rate: options.Rate = None,
    timezone: options.Timezone = None,
    dates: options.Dates = None,
    channels: options.Channels = None,
    units: options.Units = None,
    bed_names: Annotated[
        list[str] | None,
        Option(
            "--bed-name",
            metavar="NAME=BED",
            help="The bed that a watched subfolder or an HL7 location stands for, such as Room4=4. Can be repeated.",
        ),
    ] = None,
    tls_cert: Annotated[Path | None, Option(metavar="FILE", help="Serve HTTPS with this PEM certificate.")] = None,
    tls_key: Annotated[
        Path | None,
        Option(metavar="FILE", help="The private key of the certificate.", show_default="in the --tls-cert file"),
    ] = None,
    proxies: Annotated[
        list[str] | None,
        Option(
            "--proxy",
            metavar="ADDRESS",
            help="The IP address or network of a reverse proxy whose X-Forwarded headers are trusted. Can be repeated.",
        ),
    ] = None,
    origins: Annotated[
        list[str] | None,
        Option("--origin", metavar="URL", help="A website whose pages may call the API. Can be repeated."),
    ] = None,
    engine: options.Engine = None,
    repair_rule: options.RepairRule = None,
    config: options.Config = None,
) -> None:
    """Run the service: the API, the dashboard and the workers."""
    from neurobeat_service.cli.supervisor import supervise
    from neurobeat_service.data_folder import DataFolder
    from neurobeat_service.tls import check_exposure

    settings = load_settings(
        config,
        host=host,
        port=port,
        data_dir=data_dir,
        redis_url=redis_url,
        database_url=database_url,
        workers=workers,
        fitters=fitters,
        watch=watch,
        hl7_port=hl7_port,
        hl7_host=hl7_host,
        hl7_senders=hl7_senders,
        export_dir=export_dir,
        **options.reader_settings(rate, timezone, dates, channels, units),
        bed_names=options.parse_pairs(bed_names, "--bed-name", example="Room4=4"),
        tls_cert=tls_cert,
        tls_key=tls_key,
        proxies=proxies,
        origins=origins,
        engine=engine,
        repair_rule=repair_rule,
    )
    _init_process("serve", settings)
    check_exposure(settings)
    folder = DataFolder(settings.data_dir)
    with folder.locked(demo=False), supervise(settings, _stop_on_signal()) as supervisor:
        uses_folder_token = not settings.admin_token
        is_new_token = uses_folder_token and not folder.read_token()
        token = folder.create_token() if is_new_token else folder.read_token()
        if supervisor.wait_for("/healthz"):
            print_line(f"{DISCLAIMER}\nServing at {supervisor.url}, with data in {folder.path}")
            _print_feeds(settings, supervisor.hl7_port)
            if uses_folder_token:
                # After the first start the link goes only to a terminal, so that the token stays out of logs.
                if is_new_token or sys.stdout.isatty():
                    print_line(f"Sign in: {supervisor.url}/#token={token}")
                print_line(f"The admin token is in {folder.token_file}")
        while supervisor.poll():
            pass


def demo(
    host: options.Host = None,
    port: options.Port = None,
    data_dir: Annotated[
        Path | None,
        Option(
            help="The folder for the demo's data, which is erased at each start.",
            show_default="neurobeat/demo in your user cache folder",
        ),
    ] = None,
    config: options.Config = None,
) -> None:
    """Run the service with a ward of simulated patients and 3 hours of history. Each run starts with new data."""
    from neurobeat_service.cli.supervisor import supervise
    from neurobeat_service.data_folder import DataFolder
    from neurobeat_service.tls import check_exposure

    data_dir = data_dir or platformdirs.user_cache_path("neurobeat") / "demo"
    settings = load_settings(config, host=host, port=port, data_dir=data_dir, workers=True)
    # With no webhooks, a simulated alert never reaches a real person.
    settings = settings.model_copy(update={**dict.fromkeys(_UNSET_IN_DEMO), "webhooks": []})
    _init_process("demo", settings)
    check_exposure(settings)
    folder = DataFolder(settings.data_dir)
    with folder.locked(demo=True):
        folder.erase_demo_data()
        token = folder.read_token() or folder.create_token()
        with supervise(settings, _stop_on_signal()) as supervisor:
            print_line(DISCLAIMER)
            print_line("Starting. The first start compiles the numerical code, which takes about a minute.")
            if supervisor.wait_for("/readyz"):
                link = f"{supervisor.url}/#token={token}"
                print_line(f"Open this link to see the simulated ward. Press Ctrl-C here to stop it.\n\n  {link}\n")
                from neurobeat_service.cli.demo_ward import run_demo_ward

                run_demo_ward(supervisor, token)


def worker(
    role: Annotated[
        Literal["monitor", "fitter", "recorder"],
        Argument(
            help="A monitor processes the signals, a fitter fits the model, and a recorder stores the results.",
            show_default=False,
        ),
    ],
    data_dir: options.DataDir = None,
    redis_url: options.RedisUrl = None,
    database_url: options.DatabaseUrl = None,
    name: Annotated[
        str | None,
        Option(help="A name that no other worker of this role has.", show_default="the host name and process id"),
    ] = None,
    engine: options.Engine = None,
    repair_rule: options.RepairRule = None,
    config: options.Config = None,
) -> None:
    """Run one worker process, to add capacity to a service from this machine or another."""
    from neurobeat_service.cli.workers import run_worker
    from neurobeat_service.data_folder import DataFolder

    settings = load_settings(
        config,
        data_dir=data_dir,
        redis_url=redis_url,
        database_url=database_url,
        engine=engine,
        repair_rule=repair_rule,
    )
    _init_process(role, settings)
    needs_store = role == "recorder" and not settings.database_url
    DataFolder(settings.data_dir).check_has_service(queue=not settings.redis_url, store=needs_store)
    run_worker(settings, role, name or f"{socket.gethostname()}-{os.getpid()}", _stop_on_signal)


def compile_kernels() -> None:
    """Compile the numerical code in advance, so that the first start is faster."""
    import neurobeat_models
    from neurobeat_streaming.core import heart

    heart.warm_up()
    neurobeat_models.warm_up()


def api(fd: Annotated[int, Option(help="The file descriptor of the listening socket.")]) -> None:
    """Run the API. `serve` starts this process, and passes it the socket."""
    from neurobeat_service.api.server import run_api

    settings = load_settings(None)
    _init_process("api", settings)
    run_api(settings, fd)


def feeds(fd: Annotated[int | None, Option(help="The file descriptor of the listening HL7 socket.")] = None) -> None:
    """Read the watched folder and receive HL7. `serve` starts this process, and passes it the socket."""
    settings = load_settings(None)
    _init_process("feeds", settings)
    stop = _stop_on_signal()
    from neurobeat_service.feeds.process import run_feeds

    run_feeds(settings, fd, stop)


def exporter() -> None:
    """Keep the files in the export folder up to date. `serve --export-dir` starts this process."""
    stop = _stop_on_signal()
    from neurobeat_service.export.rolling import run_rolling_export

    settings = load_settings(None)
    _init_process("exporter", settings)
    run_rolling_export(settings, stop)


def _print_feeds(settings: Settings, hl7_port: int | None) -> None:
    """Say which feeds are on."""
    from neurobeat_service.tls import is_loopback

    if settings.watch:
        print_line(f"Watching {settings.watch} for files, in a subfolder for each bed")
    if hl7_port:
        host = settings.hl7_host or settings.host
        print_line(f"Taking HL7 on port {hl7_port} of {host}, only from {', '.join(settings.hl7_senders)}")
        if is_loopback(host):
            print_line(
                "No other machine can reach that port. To receive from a bedside monitor, set --hl7-host, "
                "and give the monitor's address with --hl7-sender."
            )


def _init_process(process_name: str, settings: Settings) -> None:
    """Set up a process of the service: its files are private to this user, and its log lines carry its name."""
    os.umask(0o077)
    set_up_logs(process_name, settings.log_format)


def _stop_on_signal() -> threading.Event:
    """Return an event that SIGINT and SIGTERM set."""
    stop = threading.Event()
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        # A thread sets the event, because the handler may have interrupted a wait that holds the event's lock.
        signal.signal(signal_number, lambda *_: threading.Thread(target=stop.set).start())
    return stop
