"""The commands that study many people: cohort and evaluate."""

from typer import Typer

commands = Typer()
