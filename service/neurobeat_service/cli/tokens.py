"""The commands that manage tokens."""

from typer import Typer

commands = Typer()
