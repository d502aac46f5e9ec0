"""The Parquet export."""

from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from neurobeat_service.export.queries import ExportRequest
from neurobeat_service.export.tables import TableRows

_ARROW_TYPES = {float: pa.float64(), int: pa.int64(), bool: pa.bool_(), str: pa.string()}


def write_parquet(path: Path, export: ExportRequest, batches: Iterable[TableRows]) -> None:
    """Write one table as Parquet, with a row group for each batch."""
    fields = [("time", pa.timestamp("us", "UTC")), ("elapsed_s", pa.float64())]
    fields += [(name, _ARROW_TYPES[column_type]) for name, column_type in export.columns.items()]
    metadata = {
        "neurobeat": version("neurobeat"),
        "stay": export.stay.id,
        "simulated": str(export.stay.simulated).lower(),
    }
    schema = pa.schema(fields, metadata)
    with path.open("wb") as file, pq.ParquetWriter(file, schema) as writer:
        for rows in batches:
            columns = [rows.times_us, rows.elapsed_s(export.stay.start_us), *rows.cells]
            writer.write_table(pa.table(columns, schema=schema))
