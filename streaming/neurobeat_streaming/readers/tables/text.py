"""Opens a text table of signals: an ICM+ export, or any CSV."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import Source
from neurobeat_streaming.readers.tables.blocks import blocks_of
from neurobeat_streaming.readers.tables.parsing import Parser
from neurobeat_streaming.readers.tables.shape import shape_of
from neurobeat_streaming.readers.tables.signals import Rows, table_source
from neurobeat_streaming.readers.tables.timing import rows_placed
from neurobeat_streaming.readers.text.layout import Layout

PLAIN_TABLE = "table of signals"


def open_table(path: Path, lines: Sequence[str], layout: Layout, options: ReadOptions) -> Source:
    with rows_placed(path):
        shape, timing, notes = shape_of(path, lines, layout, options)
    parser = Parser(path, shape)
    with rows_placed(path, parser.line_of):
        rows = Rows.of(shape.labels, parser.rows(blocks_of(path)), options)
        format = "ICM+ text" if shape.is_icm else PLAIN_TABLE
        source = table_source(path, format, shape.labels, rows, timing, options)
    return replace(source, notes=[*source.notes, *notes, *parser.notes()], simulated=shape.simulated)
