"""The commands that write stays to files."""

from pathlib import Path
from typing import Annotated, get_args

from typer import BadParameter, Option, Typer

from neurobeat_service.cli import options
from neurobeat_service.cli.display import show
from neurobeat_service.cli.lasting import settle_in, stop_on_signal
from neurobeat_service.settings import load_settings
from neurobeat_service.settings.exporting import DecimalMark, ExportFormat, TableName

_FORMAT_OF_SUFFIX: dict[str, ExportFormat] = {
    ".csv": "csv",
    ".txt": "icm-text",
    ".h5": "icm-hdf5",
    ".hdf5": "icm-hdf5",
    ".parquet": "parquet",
}

commands = Typer()


@commands.command()
def export(
    out: Annotated[Path, Option(metavar="DIR|FILE", help="A folder, or a file such as stay.hdf5 for one table.")],
    bed: Annotated[str | None, Option(metavar="ID", help="The bed whose current stay to export.")] = None,
    stay: Annotated[str | None, Option(metavar="ID", help="Any stay, current or past.")] = None,
    format: Annotated[ExportFormat | None, Option(help="What to write.", show_default="by suffix, or csv")] = None,
    table: Annotated[TableName | None, Option(help="For CSV and Parquet.", show_default="all")] = None,
    start: Annotated[str | None, Option(metavar="TIME", help="From this time, such as 2026-01-05T08:00Z.")] = None,
    end: Annotated[str | None, Option(metavar="TIME", help="Up to this time.")] = None,
    decimal: Annotated[DecimalMark | None, Option(help="For ICM+ text.", show_default="point")] = None,
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="The clock of an ICM+ file.", show_default="the service's")
    ] = None,
    url: options.Url = None,
    token: options.Token = None,
    ca_cert: options.CaCert = None,
    config: options.Config = None,
) -> None:
    """Save a stay from a running service as CSV, Parquet, or ICM+-style text or HDF5."""
    from neurobeat_service.data_folder import client_token
    from neurobeat_service.exporting.download import Downloader
    from neurobeat_service.sender import service_client

    if not bed and not stay:
        raise BadParameter("Name the bed, or the stay with --stay.", param_hint="--bed")
    implied = None if out.is_dir() else _FORMAT_OF_SUFFIX.get(out.suffix.lower())
    format = format or implied or "csv"
    has_tables = format in ("csv", "parquet")
    is_file = bool(implied or (out.suffix and not out.is_dir() and (table or not has_tables)))
    query = {"format": format, "table": table, "start": start, "end": end, "decimal": decimal, "timezone": timezone}
    queries: dict[str | None, dict[str, str | None]] = {out.name if is_file else None: query}
    if has_tables and not is_file:
        queries = {f"{name}.{format}": query | {"table": name} for name in ([table] if table else get_args(TableName))}
    settings = load_settings(config, url=url, token=token, ca_cert=ca_cert)
    with service_client(settings.url, client_token(settings), settings.ca_cert) as client:
        service = Downloader(client)
        found = service.find_stay(bed, stay)
        paths = service.save(found, out.parent if is_file else out, queries)
    show([("Stay", f"{found['id']}, bed {found['bed']}{', simulated' * found['simulated']}")])
    show(("Written", f"{path}, {path.stat().st_size:,} bytes") for path in paths)
    if has_tables and is_file and not table:
        show([("Note", "That is the table of trends. Set --table for another, or give --out a folder for all.")])


@commands.command(hidden=True)
def exporter() -> None:
    """Keep the export folder of `serve` current."""
    stop = stop_on_signal()
    from neurobeat_service.exporting.rolling import keep_exporting

    settle_in("exporter", settings := load_settings(None))
    keep_exporting(settings, stop)
