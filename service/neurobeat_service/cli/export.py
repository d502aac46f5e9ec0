"""The `export` command, which downloads a stay from a running service."""

from pathlib import Path
from typing import Annotated, NamedTuple, get_args

from typer import BadParameter, Option

from neurobeat_service.cli import options
from neurobeat_service.cli.console import print_summary
from neurobeat_service.settings import DecimalMark, ExportFormat, TableName, load_settings

_FORMAT_BY_SUFFIX: dict[str, ExportFormat] = {
    ".csv": "csv",
    ".txt": "icm-text",
    ".h5": "icm-hdf5",
    ".hdf5": "icm-hdf5",
    ".parquet": "parquet",
}

_Query = dict[str, str | None]


class _DownloadPlan(NamedTuple):
    """The files to download, and where to put them."""

    folder: Path
    queries: dict[str | None, _Query]  # By file name. With the key None, the service chooses the name.
    route: str = "export"
    note: str | None = None  # Printed after the download.


def export(
    out: Annotated[
        Path,
        Option(
            metavar="DIR|FILE",
            help="A folder for all the tables, or one file, such as stay.hdf5. A .html file gets the report.",
        ),
    ],
    bed: Annotated[str | None, Option(metavar="ID", help="Export the current stay of this bed.")] = None,
    stay: Annotated[str | None, Option(metavar="ID", help="Export the stay with this id, current or past.")] = None,
    format: Annotated[
        ExportFormat | None,
        Option(
            metavar="NAME",
            help="The file format: csv, parquet, icm-text or icm-hdf5.",
            show_default="from the suffix of --out, or csv",
        ),
    ] = None,
    table: Annotated[
        TableName | None,
        Option(
            metavar="NAME",
            help="The table to write as CSV or Parquet: trends, windows, beats, alerts or events.",
            show_default="all for a folder, trends for a file",
        ),
    ] = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help="Export from this time, such as 2026-01-05T08:00Z.")
    ] = None,
    end: Annotated[str | None, Option(metavar="TIME", help="Export up to this time.")] = None,
    decimal: Annotated[DecimalMark | None, Option(help="The decimal mark in ICM+ text.", show_default="point")] = None,
    timezone: Annotated[
        str | None,
        Option(metavar="ZONE", help="The time zone of the times in an ICM+ file.", show_default="that of the service"),
    ] = None,
    url: options.Url = None,
    token: options.Token = None,
    ca_cert: options.CaCert = None,
    config: options.Config = None,
) -> None:
    """Download a patient's stay from a running service, as CSV, Parquet, ICM+ text, ICM+ HDF5 or a report."""
    from neurobeat_service.cli.client import Downloader, service_client
    from neurobeat_service.data_folder import client_token

    if not bed and not stay:
        raise BadParameter("Name a bed with --bed, or a stay with --stay.", param_hint="--bed")
    query = {"format": format, "table": table, "start": start, "end": end, "decimal": decimal, "timezone": timezone}
    plan = _plan_downloads(out, query)
    settings = load_settings(config, url=url, token=token, ca_cert=ca_cert)
    with service_client(settings.url, client_token(settings), settings.ca_cert) as client:
        downloader = Downloader(client)
        found = downloader.find_stay(bed, stay)
        paths = downloader.save(found, plan.folder, plan.queries, plan.route)

    simulated = ", simulated" if found["simulated"] else ""
    summary = [("Stay", f"{found['id']}, bed {found['bed']}{simulated}")]
    summary += [("Written", f"{path}, {path.stat().st_size:,} bytes") for path in paths]
    if plan.note:
        summary.append(("Note", plan.note))
    print_summary(summary)


def _plan_downloads(out: Path, query: _Query) -> _DownloadPlan:
    """Decide from `--out` and the other flags whether to download a report, one file or a folder of tables."""
    suffix = "" if out.is_dir() else out.suffix.lower()
    if suffix == ".html":
        for name, value in query.items():
            if value:
                raise BadParameter("A report covers the whole stay. Leave out this flag.", param_hint=f"--{name}")
        return _DownloadPlan(out.parent, {out.name: {}}, "report")

    table = query["table"]
    format = query["format"] or _FORMAT_BY_SUFFIX.get(suffix, "csv")
    query = query | {"format": format}
    has_tables = format in ("csv", "parquet")
    wants_all_tables = has_tables and not table
    # An unknown suffix may belong to a folder's name, so it means a file only if one file is asked for.
    out_is_file = suffix in _FORMAT_BY_SUFFIX or (suffix != "" and not wants_all_tables)
    if out_is_file:
        note = "The file holds the table of trends. Set --table for another table, or give --out a folder for all."
        return _DownloadPlan(out.parent, {out.name: query}, note=note if wants_all_tables else None)
    if not has_tables:
        return _DownloadPlan(out, {None: query})
    tables = [table] if table else get_args(TableName)
    return _DownloadPlan(out, {f"{name}.{format}": query | {"table": name} for name in tables})
