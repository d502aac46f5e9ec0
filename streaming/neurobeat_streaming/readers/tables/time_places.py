"""Finds the columns of a text table that hold its times."""

import re

import numpy as np

from neurobeat_streaming.core.channels import split_label
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.clock import UNIX_TIMES_S
from neurobeat_streaming.readers.naming import identifies
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.tables.time_units import has_day_steps, is_row_label, is_time_label
from neurobeat_streaming.readers.tables.timing import RowError
from neurobeat_streaming.readers.text.headings import is_signal
from neurobeat_streaming.readers.text.layout import Kind, Layout
from neurobeat_streaming.readers.text.stamps import is_date, is_stamp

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
