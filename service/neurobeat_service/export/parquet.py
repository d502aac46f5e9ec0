"""A table as Parquet, with a row group for each piece."""

from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from neurobeat_service.export.tables import Export, Rows

_TYPES = {float: pa.float64(), int: pa.int64(), bool: pa.bool_(), str: pa.string()}


def write_parquet(path: Path, export: Export, pieces: Iterable[Rows]) -> None:
    fields = [(name, _TYPES[kind]) for name, kind in export.columns.items()]
    about = {"neurobeat": version("neurobeat"), "stay": export.stay.id, "simulated": str(export.stay.simulated).lower()}
    schema = pa.schema([("time", pa.timestamp("us", "UTC")), ("elapsed_s", pa.float64()), *fields], about)
    with path.open("wb") as file, pq.ParquetWriter(file, schema) as writer:
        for rows in pieces:
            writer.write_table(
                pa.table([rows.times_us, rows.elapsed_s(export.stay.start_us), *rows.cells], schema=schema)
            )
