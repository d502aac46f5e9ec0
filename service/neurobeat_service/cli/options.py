"""Flags that several commands share. A flag left out is None, so that a variable or the TOML file can set it."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from neurobeat_service import settings

Config = Annotated[Path | None, Option(envvar="NEUROBEAT_CONFIG", help="A TOML file of options.")]
Host = Annotated[str | None, Option(help="The address to listen on.", show_default="127.0.0.1")]
Port = Annotated[int | None, Option(help="The port to listen on; 0 takes a free one.", show_default="8000")]
DataDir = Annotated[Path | None, Option(help="Where data is kept.", show_default="in the user's data folder")]
RedisUrl = Annotated[str | None, Option(help="Redis 7 or Valkey.", show_default="the built-in Valkey")]
DatabaseUrl = Annotated[str | None, Option(help="PostgreSQL or SQLite.", show_default="SQLite in the data folder")]
Engine = Annotated[settings.Engine | None, Option(help="What fits the windows.", show_default="numba")]
RepairRule = Annotated[settings.RepairRule | None, Option(help="How intervals are judged.", show_default="pattern")]
Files = Annotated[list[Path], Argument(help="One recording, in one file or several.", show_default=False)]
Rate = Annotated[float | None, Option(metavar="HZ", help="The sampling rate of a file that does not state it.")]
Timezone = Annotated[str | None, Option(metavar="ZONE", help="The zone of the file's clock, such as Europe/Lisbon.")]
