"""The command that shows what was understood of a file."""

from typer import Typer

commands = Typer()
