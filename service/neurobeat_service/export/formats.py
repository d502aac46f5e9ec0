"""The entry points for exporting a stay in each file format.

CSV and ICM+ text are streamed in batches. HDF5 and Parquet are written to a file first, as they must be complete
before they can be sent.
"""

from pathlib import Path

from neurobeat_service.export import icm, tables
from neurobeat_service.export.queries import ExportRequest, row_batches, trend_batches
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import events_in


def text_header(export: ExportRequest) -> bytes:
    """Return the header line of a CSV or ICM+ text export."""
    if export.format == "csv":
        return tables.csv_header(export.columns).encode()
    return icm.header_line(export.channels, export.decimal)


def next_text_batch(database: Database, export: ExportRequest, from_us: int) -> tuple[bytes, int] | None:
    """Return the next batch of lines from `from_us` on, and the time to continue from. Return None at the end."""
    if export.format == "csv":
        rows = next(row_batches(database, export, from_us), None)
        if rows is None:
            return None
        text = tables.csv_lines(export.columns, rows, export.stay.start_us).encode()
        return text, int(rows.times_us[-1]) + 1
    trends = next(trend_batches(database, export, from_us), None)
    if trends is None:
        return None
    text = b"".join(icm.data_lines(trends, export.zone, export.decimal))
    return text, int(trends.times_us[-1]) + 1


def write_file(database: Database, export: ExportRequest, path: Path) -> None:
    """Write a Parquet or ICM+ HDF5 export. pyarrow and h5py are loaded only when they are needed."""
    if export.format == "parquet":
        from neurobeat_service.export.parquet import write_parquet

        write_parquet(path, export, row_batches(database, export, export.span.start_us))
        return
    from neurobeat_service.export.hdf5 import write_hdf5

    with database.reading() as connection:
        events = events_in(connection, export.stay.id, export.span)
    write_hdf5(path, export, trend_batches(database, export, export.span.start_us), events)
