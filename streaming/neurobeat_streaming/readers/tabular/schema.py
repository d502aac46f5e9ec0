"""Schema inference for a text table of signals: which columns hold its times, in what form, and which its signals."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.channels import split_label
from neurobeat_streaming.core.chunks import DAY_US, HOUR_US, Floats
from neurobeat_streaming.readers.errors import format_count, quote_text, read_error
from neurobeat_streaming.readers.labels import is_generic_label, is_patient_identifier
from neurobeat_streaming.readers.options import DATES_ADVICE, ReadOptions
from neurobeat_streaming.readers.source import MAX_MAGNITUDE
from neurobeat_streaming.readers.tabular.blocks import sample_lines
from neurobeat_streaming.readers.tabular.cells import (
    clean_line,
    is_signal_heading,
    pad_row,
    parse_number,
    split_cells,
    thousands_marks,
)
from neurobeat_streaming.readers.tabular.datetimes import (
    date_format_notes,
    detect_date_format,
    has_ambiguous_dates,
    is_date,
    is_timestamp,
    match_timestamp,
    pad_midnight,
    parse_timestamps_us,
)
from neurobeat_streaming.readers.tabular.signals import SignalLabel, has_ecg_label
from neurobeat_streaming.readers.tabular.sniff import ColumnType, TextLayout
from neurobeat_streaming.readers.tabular.time_axis import (
    RowError,
    TimeAxis,
    TimeScale,
    detect_time_scale,
    has_day_steps,
    is_row_number_label,
    is_time_label,
    is_utc_label,
    parse_time_unit_us,
)
from neurobeat_streaming.readers.timezones import EXCEL_SERIAL_1970, UNIX_TIME_RANGE_S

_SAMPLE_CELLS = 2400
_MIN_SAMPLE_ROWS = 50
_NUMBER_FORMAT_ROWS = 150
_MAX_SIGNALS = 512
_MIN_SERIAL_DATE = 33_000  # In 1990.
_MAX_SERIAL_DATE = 135_000  # In 2269.
_TIME_FIELD = re.compile(r"year|month|day|hours?|min(ute)?s?|sec(ond)?s?", re.IGNORECASE)
_MIDNIGHT = re.compile(r" 00:00(:00(\.0+)?)?$")


@dataclass(frozen=True)
class TimeColumns:
    """The column of a table's times, or the two of its dates and times, which add up. Bookmarks store these fields."""

    texts: list[int]  # The indices of those that hold text.
    numbers: list[int]  # The indices of those that hold numbers.
    scale: TimeScale  # Of the numbers.
    spelling: str | None = None  # The date format of the text.
    starts_with_hours: bool = True  # Whether 08:15 is hours and minutes, and not minutes and seconds.

    @property
    def columns(self) -> list[int]:
        """The indices of all the time columns."""
        return self.texts + self.numbers

    def stamps_us(self, numbers: Sequence[Floats], texts: NDArray[np.bytes_] | None) -> Floats:
        """Compute the stamps from each numeric column and from each row's joined text. An invalid one is NaN."""
        terms_us = [self.scale.stamps_us(reduce(np.add, numbers))] if numbers else []
        if texts is not None:
            terms_us.append(parse_timestamps_us(texts, self.spelling, starts_with_hours=self.starts_with_hours))
        return reduce(np.add, terms_us)


@dataclass(frozen=True)
class TableSchema:
    """All that is needed to parse the rows of a signal table. Bookmarks store these fields."""

    separator: str | None  # The delimiter.
    width: int
    first_line: int  # The number of header lines.
    has_decimal_comma: bool
    thousands: str  # The marks that separate thousands.
    time: TimeColumns | None
    signals: list[int]  # The indices of the signal columns.
    labels: list[SignalLabel]  # One for each signal column.
    strict: list[int]  # The signal columns in which text is an error. In the others it is a missing value.
    is_icm: bool
    simulated: bool

    @property
    def decimal_mark(self) -> str:
        """The comma or the point."""
        return "," if self.has_decimal_comma else "."


@dataclass(frozen=True, eq=False)
class _SampledColumn:
    """A column's heading, and its cells in the first rows."""

    index: int
    heading: str
    type: ColumnType
    example: str
    cells: list[str]
    numbers: Floats  # NaN where a cell is not a number.

    @property
    def label(self) -> str:
        """The heading, or the column's number if it has none."""
        return self.heading or str(self.index + 1)

    @property
    def has_time_label(self) -> bool:
        return is_time_label(split_label(self.heading)[0])

    @property
    def is_row_numbers(self) -> bool:
        return is_row_number_label(self.heading) and _counts_up(self.numbers)


def infer_schema(
    path: Path, head_lines: Sequence[str], layout: TextLayout, options: ReadOptions
) -> tuple[TableSchema, TimeAxis | None, list[str]]:
    """Infer a table's schema and time axis from its first lines, and return them with notes. Raises RowError."""
    width = len(layout.columns)
    data_lines = head_lines[layout.header_lines :]
    rows = _split_rows(data_lines[: max(_SAMPLE_CELLS // width, _MIN_SAMPLE_ROWS)], layout)
    number_cells = [
        [row[index] for row in rows[:_NUMBER_FORMAT_ROWS]]
        for index, column in enumerate(layout.columns)
        if column.type is ColumnType.NUMBER
    ]
    thousands = _table_thousands_marks(number_cells)
    columns = _sample_columns(rows, layout, thousands)
    _check_wide_format(path, columns, options)
    times = _find_time_columns(columns, options)
    signals, notes = _find_signal_columns(path, columns, times, options)
    labels = [split_label(column.label) for column in signals]

    time_columns = None
    time_axis = None
    if times:
        text_indices = [column.index for column in times if _holds_text(column, is_one_of_two=len(times) > 1)]
        number_indices = [column.index for column in times if column.index not in text_indices]
        if text_indices:
            # The order of day and month may show only far down the file.
            later_rows = _split_rows([*data_lines[::200], *sample_lines(path)], layout)
            spread_rows = rows[:: len(rows) // 50 + 1] + rows[-1:] + later_rows
            time_columns, time_axis, time_notes = _infer_text_times(
                text_indices, number_indices, times[-1].heading, spread_rows, options
            )
        else:
            heading = f"date {times[-1].heading}" if len(times) > 1 else times[0].label
            total = np.sum([column.numbers for column in times], axis=0)
            has_ecg = has_ecg_label(labels, options)
            scale, time_axis, time_notes = detect_time_scale(heading, total, signals[0].numbers, has_ecg, options)
            time_columns = TimeColumns([], number_indices, scale)
        notes += time_notes

    schema = TableSchema(
        separator=layout.delimiter,
        width=width,
        first_line=layout.header_lines,
        has_decimal_comma="," not in thousands and any("," in cell for cell in chain(*number_cells)),
        thousands=thousands,
        time=time_columns,
        signals=[column.index for column in signals],
        labels=labels,
        strict=[column.index for column in signals if not column.heading or is_signal_heading(column.heading, options)],
        is_icm=bool(times) and split_label(times[0].heading)[0].casefold() == "datetime",
        simulated=any(re.match(r"\W*simulated", line, re.IGNORECASE) for line in head_lines[: layout.header_lines]),
    )
    return schema, time_axis, notes + layout.title_notes()


def join_cells(row: Sequence[str], columns: list[int]) -> str:
    """Join some of a row's cells, such as its date and its time, with spaces."""
    return " ".join([row[column] for column in columns]).strip()


def _split_rows(lines: Sequence[str], layout: TextLayout) -> list[list[str]]:
    width = len(layout.columns)
    return [pad_row(split_cells(line, layout.delimiter), width)[:width] for line in map(clean_line, lines) if line]


def _table_thousands_marks(columns: list[list[str]]) -> str:
    """Infer the thousands marks of a whole table.

    A decimal mark in any column holds for all. With none, 1.024 is over a thousand only if its own column has 987.
    """
    marks = thousands_marks(list(chain(*columns)))
    if len(marks) < 2:
        return marks
    return marks if any(thousands_marks(cells) and re.search("[.,]", "".join(cells)) for cells in columns) else ""


def _sample_columns(rows: list[list[str]], layout: TextLayout, thousands: str) -> list[_SampledColumn]:
    cells = [[row[index] for row in rows] for index in range(len(layout.columns))]
    numbers = [np.array([parse_number(cell, thousands) for cell in column], np.float64) for column in cells]
    headings = [column.heading for column in layout.columns]
    # R writes no heading for its row numbers, not even an empty one.
    lacks_last_heading = headings[0] and not headings[-1] and layout.columns[-1].type is ColumnType.NUMBER
    if lacks_last_heading and _counts_up(numbers[0]):
        headings = ["", *headings[:-1]]
    return [
        _SampledColumn(index, headings[index], column.type, column.example, cells[index], numbers[index])
        for index, column in enumerate(layout.columns)
    ]


def _counts_up(values: Floats) -> bool:
    return len(values) > 1 and bool(np.all(values[1:] == values[:-1] + 1))


def _check_wide_format(path: Path, columns: list[_SampledColumn], options: ReadOptions) -> None:
    """Refuse the long format, with rows of time, signal and value. It would be read as one signal that jumps about."""
    for column in columns:
        if column.type is not ColumnType.TEXT or not all(column.cells):
            continue
        if sum(is_signal_heading(name, options) for name in set(column.cells)) > 1:
            reason = f"column {column.index + 1} names a signal for each row. Give each signal a column of its own."
            raise read_error(path, reason)


def _find_time_columns(columns: list[_SampledColumn], options: ReadOptions) -> list[_SampledColumn]:
    """Return the column of times, perhaps after one of dates, or none. Raises RowError."""
    fields = [column for column in columns if _TIME_FIELD.fullmatch(column.heading)]
    has_whole_time = any(column.has_time_label and not _TIME_FIELD.fullmatch(column.heading) for column in columns)
    if len(fields) > 2 and not has_whole_time:
        raise RowError("its times are spread over a column for each field. Join them, as in 2026-01-05 08:00:00.")

    usable = [column for column in columns if not is_patient_identifier(column.heading)]
    text_dates = [column for column in usable if is_date(_MIDNIGHT.sub("", column.example))]
    serial_dates = [column for column in usable if _holds_serial_dates(column)]
    dates = text_dates + serial_dates

    varying = [column for column in usable if len(set(column.cells)) > 1 or is_time_label(column.heading)]
    if timestamps := [column for column in varying or usable if column.type is ColumnType.TIMESTAMP]:
        # The best has a heading for time, and is not a date at midnight.
        time = min(timestamps, key=lambda column: (not is_time_label(column.heading), column in text_dates))
        lacks_date = is_timestamp(f"2026-01-05 {time.example}")
        other_dates = [column for column in dates if column is not time]
        return [*other_dates[:1], time] if lacks_date else [time]

    numeric = [column for column in usable if column.type is ColumnType.NUMBER]
    day_fractions = [column for column in numeric if _holds_day_fractions(column)]
    if day_fractions and dates:
        return [dates[0], day_fractions[0]]

    if any(column.has_time_label and column not in serial_dates for column in numeric):
        numeric = [column for column in numeric if column not in serial_dates]
    rising = [column for column in numeric if _rises(column.numbers) and not is_signal_heading(column.heading, options)]
    # Of two columns with a heading for time, the one that gives a clock comes first.
    headed = sorted((column for column in numeric if column.has_time_label), key=_lacks_clock)
    headed_rising = [column for column in headed if column in rising]
    unparsed = [column for column in usable if column.type is ColumnType.TEXT and is_time_label(column.heading)]
    unheaded = [column for column in rising if column.index < 2 and not column.is_row_numbers]
    return (headed_rising or headed or unparsed or unheaded)[:1]


def _lacks_clock(column: _SampledColumn) -> bool:
    return "date" not in column.heading.casefold() and not column.numbers[0] > UNIX_TIME_RANGE_S[0]


def _rises(values: Floats) -> bool:
    """Whether nearly all the values are present, and they rise and hardly ever fall."""
    steps = np.diff(values[np.abs(values) < MAX_MAGNITUDE])
    if not len(steps):
        return False
    return bool(np.mean(steps < 0) < 0.01 and np.mean(steps > 0) > 0 and len(steps) > 0.9 * len(values) - 1)


def _holds_serial_dates(column: _SampledColumn) -> bool:
    """Whether a column holds whole serial days, which mostly repeat from row to row."""
    days = column.numbers[~np.isnan(column.numbers)]
    if (column.heading and not column.has_time_label) or len(days) < 2:
        return False
    are_dates = np.all((days > _MIN_SERIAL_DATE) & (days < _MAX_SERIAL_DATE) & (days == np.rint(days)))
    return bool(are_dates and np.mean(days[1:] == days[:-1]) >= 0.5)


def _holds_day_fractions(column: _SampledColumn) -> bool:
    """Whether a column holds times as fractions of a day. Elapsed seconds start near 0, and take other steps."""
    fractions = column.numbers[~np.isnan(column.numbers)]
    may_be_time = not column.heading or is_time_label(column.heading)
    if not (may_be_time and len(fractions) and fractions.min() >= 0 and fractions.max() <= 1):
        return False
    return has_day_steps(fractions) or bool(column.heading and fractions[0] > 0.01)


def _holds_text(column: _SampledColumn, *, is_one_of_two: bool) -> bool:
    """Whether a time column is parsed as text, which it may be even if it has only digits.

    With no column of times beside it, 20260125 is more likely a count than a date.
    """
    if is_timestamp(column.example) or (is_one_of_two and is_date(column.example)):
        return True
    return bool(np.isnan(column.numbers).all())


def _infer_text_times(
    text_columns: list[int], number_columns: list[int], heading: str, rows: list[list[str]], options: ReadOptions
) -> tuple[TimeColumns, TimeAxis, list[str]]:
    """Infer the format of times that are written as text, from rows that reach the file's end. Raises RowError.

    `number_columns` may hold a serial date, or a time as a fraction of a day.
    """
    cells = [pad_midnight(join_cells(row, text_columns)) for row in rows]
    stamp = next(filter(None, map(match_timestamp, cells)), None)
    if not stamp:
        raise RowError("its times are in no known spelling. Write them as 2026-01-05 08:00:00.")
    is_local = not stamp["offset"] and not is_utc_label(heading)

    if not stamp["date"] and number_columns:
        time_axis = TimeAxis("text", has_clock=True, is_local=is_local)
        return TimeColumns(text_columns, number_columns, TimeScale(DAY_US, EXCEL_SERIAL_1970)), time_axis, []
    if not stamp["date"]:
        shows_hours = bool(stamp["hours"] or stamp["am_pm"])
        has_hours = shows_hours or (not stamp["fraction"] and _starts_with_hours(heading, options))
        time_axis = TimeAxis("text", has_clock=False, wrap_us=DAY_US if has_hours else HOUR_US)
        return TimeColumns(text_columns, [], TimeScale(), starts_with_hours=has_hours), time_axis, []

    date_format = detect_date_format(cells, options.dates)
    if not date_format:
        if has_ambiguous_dates(cells):
            reason = f"nothing shows whether {quote_text(stamp['date'])} has its day or its month first"
            raise RowError(f"{reason}. {DATES_ADVICE}")
        raise RowError("its dates are in no known spelling. Write them as 2026-01-05.")
    time_axis = TimeAxis("days" if number_columns else "text", has_clock=True, is_local=is_local)
    notes = date_format_notes(stamp.string, date_format, options.dates)
    return TimeColumns(text_columns, number_columns, TimeScale(DAY_US), date_format), time_axis, notes


def _starts_with_hours(heading: str, options: ReadOptions) -> bool:
    """Whether times with two fields start with hours, according to --unit or the heading. Raises RowError."""
    if unit_us := parse_time_unit_us(options.unit_for(heading or "1")):
        return unit_us == HOUR_US
    if "h:mm" in heading.casefold():
        return True
    if "m:ss" in heading.casefold():
        return False
    advice = f"Give --unit {heading or '1'}=h or =min, for the first of them."
    raise RowError(f"its times have two fields, which may be hours and minutes or minutes and seconds. {advice}")


def _find_signal_columns(
    path: Path, columns: list[_SampledColumn], times: list[_SampledColumn], options: ReadOptions
) -> tuple[list[_SampledColumn], list[str]]:
    """Return the columns that hold signals, and a note on any that are not read."""
    has_headings = any(column.heading for column in columns)
    signals = []
    unused = []
    for column in columns:
        given_name = options.name_for(column.label)
        if column in times or given_name == "" or (not column.heading and column.type is ColumnType.EMPTY):
            continue
        only_orders_rows = column.has_time_label or column.is_row_numbers
        is_text = column.type in (ColumnType.TEXT, ColumnType.TIMESTAMP)
        lacks_heading = has_headings and not column.heading
        if given_name or is_signal_heading(column.heading, options):
            signals.append(column)
        elif is_patient_identifier(column.heading) or is_text or (lacks_heading and not only_orders_rows):
            unused.append(str(column.index + 1))
        elif not only_orders_rows:
            signals.append(column)

    if not 0 < len(signals) <= _MAX_SIGNALS:
        reason = f"it has {format_count(len(signals), 'column')} of signals. From 1 to {_MAX_SIGNALS} are read."
        raise read_error(path, reason)
    labels = [split_label(column.label)[0] for column in signals]
    if len(labels) > 1 and all(is_generic_label(label) and not options.name_for(label) for label in labels):
        advice = f"Head them, or name them as in --channel {quote_text(labels[0])}=ecg."
        raise read_error(path, f"its {len(labels)} columns of values do not say what they are. {advice}")
    notes = [f"Not read, as it is text or no signal: column {', '.join(unused)}."] if unused else []
    return signals, notes
