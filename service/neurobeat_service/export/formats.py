"""An export in each format. Text goes out piece by piece, while HDF5 and Parquet must first be whole."""

from pathlib import Path

from neurobeat_service.export import tables
from neurobeat_service.export.tables import Export, row_pieces, trend_pieces
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import events_in


def text_heading(export: Export) -> bytes:
    if export.format == "csv":
        return tables.csv_heading(export.columns).encode()
    return tables.text_heading(export.channels, export.decimal)


def text_piece(database: Database, export: Export, from_us: int) -> tuple[bytes, int] | None:
    """The next lines from that time on, and the time to go on from. None at the end."""
    if export.format == "csv":
        if rows := next(row_pieces(database, export, from_us), None):
            return tables.csv_lines(export.columns, rows, export.stay.start_us).encode(), int(rows.times_us[-1]) + 1
    elif trends := next(trend_pieces(database, export, from_us), None):
        return b"".join(tables.text_lines(trends, export.zone, export.decimal)), int(trends.times_us[-1]) + 1
    return None


def write_file(database: Database, export: Export, path: Path) -> None:
    if export.format == "parquet":
        from neurobeat_service.export.parquet import write_parquet

        write_parquet(path, export, row_pieces(database, export, export.span.start_us))
        return
    from neurobeat_service.export.hdf5 import write_hdf5

    with database.reading() as connection:
        events = events_in(connection, export.stay.id, export.span)
    write_hdf5(path, export, trend_pieces(database, export, export.span.start_us), events)
