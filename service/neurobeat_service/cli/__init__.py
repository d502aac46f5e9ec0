"""The `neurobeat` command line.

Each command imports what it needs only when it runs, so that help and usage errors appear at once. A module that is
imported here must not load numpy or SQLAlchemy at its top.
"""

import gc
import logging
import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from neurobeat_service import DISCLAIMER
from neurobeat_service.cli import backup, export, inspection, recordings, research, serve, tokens
from neurobeat_service.errors import UserError

_GC_THRESHOLD = 50_000

app = typer.Typer(
    help=(
        "Analyse heart rate variability together with intracranial pressure (ICP) and cerebral perfusion pressure "
        "(CPP), live or from files.\n\n"
        "To try it, run `neurobeat demo`. For the options of a command, run `neurobeat COMMAND --help`.\n\n"
        f"{DISCLAIMER}"
    ),
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

# The help lists the commands in this order.
app.command()(serve.demo)
app.command()(serve.serve)
app.command()(serve.worker)
app.command()(recordings.analyze)
app.command()(recordings.replay)
app.command()(recordings.simulate)
app.command("compile")(serve.compile_kernels)
app.command()(inspection.inspect)
app.command()(research.cohort)
app.command()(research.evaluate)
app.command()(export.export)
# Typer lists groups after single commands, so the commands that follow `token` are added as a group with no name.
app.add_typer(tokens.commands, name="token")
app.add_typer(backup.commands)

# The supervisor runs these as child processes.
app.command(hidden=True)(serve.api)
app.command(hidden=True)(serve.feeds)
app.command(hidden=True)(serve.exporter)


def main() -> None:
    """Run the command line. A `UserError` is shown as a message, without a traceback."""
    # This must happen before numpy loads. Fits run in parallel processes, and threads inside each would only compete.
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    # Importing the libraries creates many long-lived objects, which the default threshold would scan again and again.
    gc.set_threshold(_GC_THRESHOLD)
    try:
        app(prog_name="neurobeat")
    except UserError as error:
        sys.exit(f"Error: {error}")
    finally:
        gc.freeze()  # The same objects need no scan at exit.


def _show_version(requested: bool) -> None:
    if requested:
        print(version("neurobeat"))
        raise typer.Exit


@app.callback()
def _global_options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s: %(message)s")
