"""The commands that write stays to files."""

from typer import Typer

commands = Typer()
