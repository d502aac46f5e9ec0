"""Tells a table of signals from a list of beats or one bare column, by its headings."""

from pathlib import Path

from neurobeat_streaming.core.channels import is_ecg, split_label, unit_of
from neurobeat_streaming.readers.naming import name_of
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.text.cells import number
from neurobeat_streaming.readers.text.headings import Holds, heading_of, is_signal
from neurobeat_streaming.readers.text.layout import Column, Kind, Layout, layout_of
from neurobeat_streaming.readers.text.lines import Lines

_MOST_IN_A_LIST = 32
_BREATHS_A_MINUTE = (3, 180)  # RR in neither s nor ms.


def first_lines(path: Path, options: ReadOptions) -> tuple[list[str], Layout | None]:
    lines = next(iter(Lines(path)), [])
    return lines, layout_of(lines, options.dates)


def is_table(layout: Layout, options: ReadOptions) -> bool:
    """False also where only the values can tell."""
    columns = {column.heading or str(index + 1): column for index, column in enumerate(layout.columns)}
    names = {heading: name_of(split_label(heading)[0], options) or "" for heading in columns}
    signals = [
        names[heading] for heading in columns if is_signal(heading, options) and names[heading] not in ("rr", "beats")
    ]
    if len(layout.columns) > _MOST_IN_A_LIST or all(column.kind is not Kind.NUMBER for column in layout.columns):
        return True
    if any(map(is_ecg, signals)):
        return len(layout.columns) > 1
    if "datetime" in _labels(layout) and any(unit_of(name) == "mmHg" for name in signals):
        return True
    if any(_is_rr(options.name_for(heading) or heading, column) for heading, column in columns.items()):
        return False
    is_export = len(columns) > 1 and not {"datetime", "elapsed_s"}.isdisjoint(_labels(layout))
    return bool(signals) or is_export


def _labels(layout: Layout) -> list[str]:
    return [split_label(column.heading)[0].casefold() for column in layout.columns]


def _is_rr(heading: str, column: Column) -> bool:
    """ICM+ heads its breathing rate RR."""
    value = number(column.example, column.thousands) or 0
    is_breathing = value <= 0 or _BREATHS_A_MINUTE[0] < value < _BREATHS_A_MINUTE[1]
    return heading_of(heading).holds is Holds.RR and column.kind is Kind.NUMBER and not is_breathing
