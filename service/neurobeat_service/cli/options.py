"""The flags and arguments that several commands share.

A flag that is left out is None, so that an environment variable or the TOML file can supply the setting.
"""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from neurobeat_service import settings

Config = Annotated[
    Path | None,
    Option(envvar="NEUROBEAT_CONFIG", help="A TOML file of settings. Flags and NEUROBEAT_* variables override it."),
]

# Running a service.
Host = Annotated[str | None, Option(help="The address to listen on.", show_default="127.0.0.1")]
Port = Annotated[int | None, Option(help="The port to listen on. 0 chooses a free port.", show_default="8000")]
DataDir = Annotated[
    Path | None,
    Option(
        help="The folder for the service's database, queues and admin token.",
        show_default="neurobeat in your user data folder",
    ),
]
RedisUrl = Annotated[
    str | None,
    Option(help="The URL of a Redis 7 or Valkey server for the queues.", show_default="the built-in Valkey server"),
]
DatabaseUrl = Annotated[
    str | None, Option(help="The URL of a PostgreSQL or SQLite database.", show_default="SQLite in the data folder")
]

# The analysis.
Engine = Annotated[
    settings.EngineName | None,
    Option(
        help="The code that fits the model: numba (neurobeat's own) or arch (the statsmodels and arch libraries).",
        show_default="numba",
    ),
]
RepairRule = Annotated[
    settings.RepairRule | None,
    Option(
        metavar="RULE",
        help="The rule for correcting faulty beat-to-beat (RR) intervals: pattern (neurobeat's own), "
        "mad (Almeida et al. 2017) or median_sd (Rocha et al. 2014).",
        show_default="pattern",
    ),
]

# Reading files.
Files = Annotated[list[Path], Argument(help="The file or files of one recording.", show_default=False)]
Rate = Annotated[float | None, Option(metavar="HZ", help="The sampling rate of a file that does not state it.")]
Timezone = Annotated[
    str | None, Option(metavar="ZONE", help="The time zone of the times in the files, such as Europe/Lisbon.")
]
Dates = Annotated[
    settings.DateOrder | None,
    Option(metavar="ORDER", help="How to read a date such as 03/04/2026: day-first, month-first or year-first."),
]
Channels = Annotated[
    list[str] | None,
    Option(
        "--channel",
        metavar="LABEL=NAME",
        help="The channel that a signal's label stands for, such as P2=icp. Can be repeated.",
    ),
]
Units = Annotated[
    list[str] | None,
    Option(
        "--unit", metavar="LABEL=UNIT", help="The unit of the signal with this label, such as P2=kPa. Can be repeated."
    ),
]

# Connecting to a running service.
Url = Annotated[str | None, Option(help="The address of the running service.", show_default="http://127.0.0.1:8000")]
Token = Annotated[
    str | None,
    Option(help="An access token for the service.", show_default="the admin token of the service on this machine"),
]
CaCert = Annotated[
    Path | None, Option(metavar="FILE", help="The PEM certificate of a private certificate authority to trust.")
]


def reader_settings(
    rate: float | None, timezone: str | None, dates: str | None, channels: list[str] | None, units: list[str] | None
) -> dict[str, Any]:
    """Convert the flags about reading files to keyword arguments for `load_settings`."""
    return {
        "rate": rate,
        "timezone": timezone,
        "dates": dates,
        "channels": parse_pairs(channels, "--channel", example="P2=icp"),
        "units": parse_pairs(units, "--unit", example="P2=kPa"),
    }


def parse_pairs(texts: list[str] | None, flag: str, *, example: str) -> dict[str, str] | None:
    """Parse the values of a repeated `KEY=VALUE` flag. Return None if the flag was not given."""
    pairs = {}
    for text in texts or []:
        key, _, value = text.rpartition("=")
        if not key.strip():
            raise BadParameter(f"Write two parts with = between them, such as {example}.", param_hint=flag)
        pairs[key.strip()] = value.strip()
    return pairs or None
