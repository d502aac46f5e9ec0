"""The command that runs a simulated ward."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import platformdirs
from typer import Option

from neurobeat_service import DISCLAIMER
from neurobeat_service.cli import options
from neurobeat_service.cli.display import progress_bar, say
from neurobeat_service.cli.lasting import settle_in, stop_on_signal
from neurobeat_service.settings import load_settings

if TYPE_CHECKING:
    from neurobeat_service.supervision.service import Service


def demo(
    host: options.Host = None,
    port: options.Port = None,
    data_dir: Annotated[
        Path | None, Option(help="A folder for the demo alone.", show_default="in the user's cache")
    ] = None,
    config: options.Config = None,
) -> None:
    """Run a simulated ward, with hours of history already there. It starts afresh each time."""
    from neurobeat_service.access.tls import check_exposure
    from neurobeat_service.data_folder import DataFolder
    from neurobeat_service.supervision.service import running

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
    from neurobeat_service.demo_ward import HISTORY_S, feed_ward
    from neurobeat_service.sender import Sender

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
