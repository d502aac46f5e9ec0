"""Finds the columns of a text table that hold its times.

How a text table writes its times.

Decides which columns of a text table hold its times, and which its signals.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.channels import is_ecg, split_label
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import counted, quoted, read_error
from neurobeat_streaming.readers.labels import identifies, name_of, says_nothing
from neurobeat_streaming.readers.options import DATES_ADVICE, ReadOptions
from neurobeat_streaming.readers.tabular.blocks import sampled_lines
from neurobeat_streaming.readers.tabular.cells import is_signal, number, split, thousands_marks, tidied
from neurobeat_streaming.readers.tabular.datetimes import (
    date_spelling,
    is_ambiguous,
    is_date,
    is_stamp,
    spelling_notes,
    stamp_of,
    stamps_us,
    with_time,
)
from neurobeat_streaming.readers.tabular.signals import Label
from neurobeat_streaming.readers.tabular.sniff import Kind, Layout
from neurobeat_streaming.readers.tabular.time_axis import (
    RowError,
    Scale,
    Timing,
    has_day_steps,
    is_row_label,
    is_time_label,
    is_utc,
    scale_of,
    unit_us_of,
)
from neurobeat_streaming.readers.timezones import DAY_US, EXCEL_1970, UNIX_TIMES_S

_SERIAL_DATES = (33_000, 135_000)  # From 1990 to 2269.
_FIELD = re.compile(r"year|month|day|hours?|min(ute)?s?|sec(ond)?s?", re.IGNORECASE)
_MIDNIGHT = re.compile(r" 00:00(:00(\.0+)?)?$")


def time_places(
    layout: Layout, headings: list[str], cells: list[list[str]], numbers: list[Floats], options: ReadOptions
) -> list[int]:
    """A column of times, perhaps after one of dates. Raises RowError."""
    if sum(bool(_FIELD.fullmatch(heading)) for heading in headings) > 2 and not any(map(_is_whole_time, headings)):
        raise RowError("its times are spread over a column for each field. Join them, as in 2026-01-05 08:00:00.")
    usable = [index for index, heading in enumerate(headings) if not identifies(heading)]
    changing = [index for index in usable if len(set(cells[index])) > 1 or is_time_label(headings[index])]
    written = [index for index in usable if is_date(_MIDNIGHT.sub("", layout.columns[index].example))]
    serial = [index for index in usable if _are_serial_dates(headings[index], numbers[index])]
    if stamped := [index for index in changing or usable if layout.columns[index].kind is Kind.STAMP]:
        place = min(stamped, key=lambda index: (not is_time_label(headings[index]), index in written))
        dates = [index for index in written + serial if index != place]
        return [*dates[:1], place] if is_stamp(f"2026-01-05 {layout.columns[place].example}") else [place]
    numeric = [index for index in usable if layout.columns[index].kind is Kind.NUMBER]
    fractions = [index for index in numeric if _are_day_fractions(headings[index], numbers[index])]
    if fractions and (dates := written + serial):
        return [dates[0], fractions[0]]
    if any(index not in serial and is_time_label(split_label(headings[index])[0]) for index in numeric):
        numeric = [index for index in numeric if index not in serial]
    rising = [index for index in numeric if _rises(numbers[index]) and not is_signal(headings[index], options)]
    headed = [index for index in numeric if is_time_label(split_label(headings[index])[0])]
    # Of two, the one that gives a clock.
    headed.sort(key=lambda index: "date" not in headings[index].casefold() and not numbers[index][0] > UNIX_TIMES_S[0])
    unheaded = [i for i in rising if i < 2 and not (is_row_label(headings[i]) and counts_rows(numbers[i]))]
    unread = [i for i in usable if layout.columns[i].kind is Kind.TEXT and is_time_label(headings[i])]
    return ([index for index in headed if index in rising] or headed or unread or unheaded)[:1]


def _is_whole_time(heading: str) -> bool:
    return is_time_label(split_label(heading)[0]) and not _FIELD.fullmatch(heading)


def _rises(values: Floats) -> bool:
    steps = np.diff(values[np.abs(values) < 1e30])
    return bool(
        len(steps) and np.mean(steps < 0) < 0.01 and np.mean(steps > 0) > 0 and len(steps) > 0.9 * len(values) - 1
    )


def counts_rows(values: Floats) -> bool:
    return len(values) > 1 and bool(np.all(values[1:] == values[:-1] + 1))


def texts_and_numbers(places: list[int], layout: Layout, numbers: list[Floats]) -> tuple[list[int], list[int]]:
    """A date or a time may be spelled in digits alone. With no time beside it, 20260125 is more likely a count."""
    texts = [
        place
        for place in places
        if is_stamp(example := layout.columns[place].example)
        or (is_date(example) and len(places) > 1)
        or np.isnan(numbers[place]).all()
    ]
    return texts, [place for place in places if place not in texts]


def _are_serial_dates(heading: str, values: Floats) -> bool:
    days = values[~np.isnan(values)]
    is_named = not heading or is_time_label(split_label(heading)[0])
    is_dates = np.all((days > _SERIAL_DATES[0]) & (days < _SERIAL_DATES[1]) & (days == np.rint(days)))
    return bool(is_named and is_dates and len(days) > 1 and np.mean(days[1:] == days[:-1]) >= 0.5)


def _are_day_fractions(heading: str, values: Floats) -> bool:
    """Seconds that have elapsed start near 0, and take other steps."""
    parts = values[~np.isnan(values)]
    is_named = not heading or is_time_label(heading)
    if not (is_named and len(parts) and parts.min() >= 0 and parts.max() <= 1):
        return False
    return has_day_steps(parts) or bool(heading and parts[0] > 0.01)


_HOUR_US = DAY_US // 24


@dataclass(frozen=True)
class TimeCells:
    """The places of a time, or of a date and a time. Each holds text or a number, and together they add up."""

    texts: list[int]
    numbers: list[int]
    scale: Scale
    spelling: str | None = None
    starts_with_hours: bool = True

    @property
    def places(self) -> list[int]:
        return self.texts + self.numbers

    def stamps_us(self, numbers: Sequence[Floats], texts: NDArray[np.bytes_] | None) -> Floats:
        """From each column of numbers, and from the texts of each row as one. NaN where there is no time."""
        parts = [self.scale.stamps_us(reduce(np.add, numbers))] if numbers else []
        if texts is not None:
            parts.append(stamps_us(texts, self.spelling, starts_with_hours=self.starts_with_hours))
        return reduce(np.add, parts)


def joined(row: Sequence[str], places: list[int]) -> str:
    return " ".join([row[place] for place in places]).strip()


def text_times(
    texts: list[int], numbers: list[int], heading: str, rows: list[list[str]], options: ReadOptions
) -> tuple[TimeCells, Timing, list[str]]:
    """`numbers` may place a serial date, or a time as part of a day. `rows` reach the file's end. Raises RowError."""
    cells = [with_time(joined(row, texts)) for row in rows]
    if not (stamp := next(filter(None, map(stamp_of, cells)), None)):
        raise RowError("its times are in no known spelling. Write them as 2026-01-05 08:00:00.")
    is_local = not stamp["offset"] and not is_utc(heading)
    if not stamp["date"] and numbers:
        return TimeCells(texts, numbers, Scale(DAY_US, EXCEL_1970)), Timing("text", True, is_local), []
    if not stamp["date"]:
        has_hours = bool(stamp["hours"] or stamp["half"]) or (not stamp["fraction"] and _has_hours(heading, options))
        timing = Timing("text", has_clock=False, wrap_us=DAY_US if has_hours else _HOUR_US)
        return TimeCells(texts, [], Scale(), starts_with_hours=has_hours), timing, []
    if not (spelling := date_spelling(cells, options.dates)):
        if is_ambiguous(cells):
            raise RowError(
                f"nothing shows whether {quoted(stamp['date'])} has its day or its month first. {DATES_ADVICE}"
            )
        raise RowError("its dates are in no known spelling. Write them as 2026-01-05.")
    timing = Timing("days" if numbers else "text", has_clock=True, is_local=is_local)
    notes = spelling_notes(stamp.string, spelling, options.dates)
    return TimeCells(texts, numbers, Scale(DAY_US), spelling), timing, notes


def _has_hours(heading: str, options: ReadOptions) -> bool:
    unit_us = unit_us_of(options.unit_for(heading or "1"))
    if not unit_us and not any(form in heading.casefold() for form in ("h:mm", "m:ss")):
        advice = f"Give --unit {heading or '1'}=h or =min, for the first of them."
        raise RowError(f"its times have two fields, which may be hours and minutes or minutes and seconds. {advice}")
    return unit_us == _HOUR_US if unit_us else "h:mm" in heading.casefold()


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
            raise read_error(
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
        raise read_error(
            path, f"it has {counted(len(signals), 'column')} of signals. From 1 to {_MOST_SIGNALS} are read."
        )
    labels = [split_label(headings[index] or str(index + 1))[0] for index in signals]
    if len(labels) > 1 and all(says_nothing(label) and not options.name_for(label) for label in labels):
        advice = f"Head them, or name them as in --channel {quoted(labels[0])}=ecg."
        raise read_error(path, f"its {len(labels)} columns of values do not say what they are. {advice}")
    return signals, [f"Not read, as it is text or no signal: column {', '.join(unused)}."] if unused else []
