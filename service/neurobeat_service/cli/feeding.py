"""The process that takes the watched folder and HL7."""

from typer import Typer

commands = Typer()
