"""Decides which columns of a text table hold its times, and which its signals."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.channels import is_ecg, split_label
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import counted, quoted, refusal
from neurobeat_streaming.readers.naming import identifies, name_of, says_nothing
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.tables.blocks import sampled_lines
from neurobeat_streaming.readers.tables.signals import Label
from neurobeat_streaming.readers.tables.time_columns import TimeCells, text_times
from neurobeat_streaming.readers.tables.time_places import counts_rows, texts_and_numbers, time_places
from neurobeat_streaming.readers.tables.time_units import is_row_label, is_time_label, scale_of
from neurobeat_streaming.readers.tables.timing import Timing
from neurobeat_streaming.readers.text.cells import number, split, thousands_marks, tidied
from neurobeat_streaming.readers.text.headings import is_signal
from neurobeat_streaming.readers.text.layout import Kind, Layout

_JUDGED_CELLS = 2400
_MOST_SIGNALS = 512


@dataclass(frozen=True)
class Shape:
    """`signals` are places in a row, each with its label. Text in one of `strict` is an error; elsewhere, no value."""

    separator: str | None
    width: int
    first_line: int
    has_decimal_comma: bool
    thousands: str
    time: TimeCells | None
    signals: list[int]
    labels: list[Label]
    strict: list[int]
    is_icm: bool
    simulated: bool


def shape_of(
    path: Path, lines: Sequence[str], layout: Layout, options: ReadOptions
) -> tuple[Shape, Timing | None, list[str]]:
    """`lines` are the file's first. Raises RowError."""
    width = len(layout.columns)
    rows = _rows(lines[layout.first : layout.first + max(_JUDGED_CELLS // width, 50)], layout)
    cells = [[row[index] for row in rows] for index in range(width)]
    numeric = [cells[index][:150] for index, column in enumerate(layout.columns) if column.kind is Kind.NUMBER]
    thousands = _thousands(numeric)
    numbers = [np.array([number(cell, thousands) for cell in column], np.float64) for column in cells]
    headings = _headings(layout, numbers[0])
    _check_wide(path, layout, cells, options)
    places = time_places(layout, headings, cells, numbers, options)
    signals, notes = _signals(path, layout, headings, numbers, places, options)
    labels = [split_label(headings[index] or str(index + 1)) for index in signals]
    time, timing = None, None
    if places:
        has_ecg = any(is_ecg(name_of(label, options) or "") for label, _ in labels)
        heading, (texts, counts) = headings[places[-1]], texts_and_numbers(places, layout, numbers)
        if texts:
            later = _rows(list(chain(lines[layout.first :: 200], sampled_lines(path))), layout)
            time, timing, remarks = text_times(
                texts, counts, heading, rows[:: len(rows) // 50 + 1] + rows[-1:] + later, options
            )
        else:
            heading = f"date {heading}" if len(counts) > 1 else heading or str(counts[0] + 1)
            total = np.sum([numbers[place] for place in counts], axis=0)
            scale, timing, remarks = scale_of(heading, total, numbers[signals[0]], has_ecg, options)
            time = TimeCells([], counts, scale)
        notes += remarks
    shape = Shape(
        separator=layout.separator,
        width=width,
        first_line=layout.first,
        has_decimal_comma="," not in thousands and any("," in cell for cell in chain(*numeric)),
        thousands=thousands,
        time=time,
        signals=signals,
        labels=labels,
        strict=[index for index in signals if not headings[index] or is_signal(headings[index], options)],
        is_icm=bool(places) and split_label(headings[places[0]])[0].casefold() == "datetime",
        simulated=any(re.match(r"\W*simulated", line, re.IGNORECASE) for line in lines[: layout.first]),
    )
    return (
        shape,
        timing,
        notes + ([f"Passed over: {counted(layout.titles, 'line')} of text at its top."] * bool(layout.titles)),
    )


def _rows(lines: Sequence[str], layout: Layout) -> list[list[str]]:
    width = len(layout.columns)
    return [(split(line, layout.separator) + [""] * width)[:width] for line in map(tidied, lines) if line]


def _thousands(columns: list[list[str]]) -> str:
    """A decimal mark in any column holds for all. With none, 1.024 is a thousand only in a column that has 987."""
    if len(marks := thousands_marks(list(chain(*columns)))) < 2:
        return marks
    return marks if any(thousands_marks(cells) and re.search("[.,]", "".join(cells)) for cells in columns) else ""


def _check_wide(path: Path, layout: Layout, cells: list[list[str]], options: ReadOptions) -> None:
    """Rows of time, signal and value would be read as one signal that jumps about."""
    for index, column in enumerate(layout.columns):
        names = set(cells[index]) if column.kind is Kind.TEXT and all(cells[index]) else ()
        if sum(is_signal(name, options) for name in names) > 1:
            raise refusal(
                path, f"column {index + 1} names a signal for each row. Give each signal a column of its own."
            )


def _headings(layout: Layout, first_column: Floats) -> list[str]:
    headings = [column.heading for column in layout.columns]
    # R writes no heading for its row numbers, not even an empty one.
    is_shifted = headings[0] and not headings[-1] and layout.columns[-1].kind is Kind.NUMBER
    return ["", *headings[:-1]] if is_shifted and counts_rows(first_column) else headings


def _signals(
    path: Path, layout: Layout, headings: list[str], numbers: list[Floats], times: list[int], options: ReadOptions
) -> tuple[list[int], list[str]]:
    signals, unused, has_headings = [], [], any(headings)
    for index, (column, heading) in enumerate(zip(layout.columns, headings, strict=True)):
        label = heading or str(index + 1)
        is_order = is_time_label(split_label(label)[0]) or (is_row_label(heading) and counts_rows(numbers[index]))
        if index in times or options.name_for(label) == "" or (not heading and column.kind is Kind.EMPTY):
            continue
        if options.name_for(label) or is_signal(heading, options):
            signals.append(index)
        elif (
            identifies(heading)
            or column.kind in (Kind.TEXT, Kind.STAMP)
            or (has_headings and not heading and not is_order)
        ):
            unused.append(str(index + 1))
        elif not is_order:
            signals.append(index)
    if not 0 < len(signals) <= _MOST_SIGNALS:
        raise refusal(path, f"it has {counted(len(signals), 'column')} of signals. From 1 to {_MOST_SIGNALS} are read.")
    labels = [split_label(headings[index] or str(index + 1))[0] for index in signals]
    if len(labels) > 1 and all(says_nothing(label) and not options.name_for(label) for label in labels):
        advice = f"Head them, or name them as in --channel {quoted(labels[0])}=ecg."
        raise refusal(path, f"its {len(labels)} columns of values do not say what they are. {advice}")
    return signals, [f"Not read, as it is text or no signal: column {', '.join(unused)}."] if unused else []
