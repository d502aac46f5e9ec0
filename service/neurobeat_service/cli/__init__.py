"""The command line. Each command imports its work only when run, so that help and errors come at once."""

import gc
import logging
import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from neurobeat_service import DISCLAIMER
from neurobeat_service.cli import export, recordings, research, serve, tokens
from neurobeat_service.errors import UserError

app = typer.Typer(
    help=f"Heart rate variability beside ICP and CPP, live or from files.\n\n{DISCLAIMER}",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    serve.demo,
    serve.serve,
    serve.worker,
    recordings.analyze,
    recordings.replay,
    recordings.simulate,
):
    app.command()(command)
for module in (recordings, research, export, tokens, serve):
    app.add_typer(module.commands)
app.command("compile")(serve.compile_kernels)
app.command(hidden=True)(serve.api)


def _show_version(asked: bool) -> None:
    if asked:
        print(version("neurobeat"))
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s: %(message)s")


def main() -> None:
    # Before numpy loads. We run fits side by side, and threads inside each would only compete.
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    # Loading the libraries makes a great many objects that live on, and the default would scan them again and again.
    gc.set_threshold(50_000)
    try:
        app(prog_name="neurobeat")
    except UserError as error:
        sys.exit(f"Error: {error}")
    finally:
        gc.freeze()  # Nor need they be scanned on the way out.
