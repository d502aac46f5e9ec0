"""Reads many dates and times at once. Cells with their digits in the same places are read together."""

import re
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.clock import epoch_us
from neurobeat_streaming.readers.text.dates import midnight
from neurobeat_streaming.readers.text.stamps import offset_s, stamp_of, with_time

WIDEST_STAMP = 64

Letters = NDArray[np.uint8]

_MOST_SHAPES = 200


def stamps_us(cells: NDArray[np.bytes_], spelling: str | None, *, starts_with_hours: bool) -> Floats:
    """NaN for a cell that is no time. `starts_with_hours` says how to read one with two fields, such as 08:15."""
    letters = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), -1)
    if (ticks := _whole_seconds(letters)) is None:
        return _by_shape_us(letters, spelling, starts_with_hours)
    starts, fractions_us = ticks
    seconds_us = _by_shape_us(letters[starts], spelling, starts_with_hours) - fractions_us[starts]
    return np.repeat(seconds_us, np.diff(starts, append=len(cells))) + fractions_us


def _whole_seconds(letters: Letters) -> tuple[NDArray[np.intp], Floats] | None:
    """If all cells end in a fraction, the rest changes seldom: the rows where it does, and every fraction."""
    stamp, (rows, width) = stamp_of(letters[0].tobytes().decode("latin-1")), letters.shape
    if not stamp or stamp.end("fraction") != width or (head := stamp.start("fraction")) < 8:
        return None
    is_new, fractions = np.arange(rows) == 0, np.zeros(rows, np.int32)
    for place in range(head, width):
        if (digits := letters[:, place] - ord("0")).max() > 9:
            return None
        fractions = 10 * fractions + digits if place < head + 6 else fractions
    for place in (*range(0, head - 8, 8), head - 8):
        words = letters[:, place : place + 8].view(np.uint64)[:, 0]
        is_new[1:] |= words[1:] != words[:-1]
    return np.flatnonzero(is_new), fractions * 10.0 ** max(6 - width + head, 0)


def _by_shape_us(letters: Letters, spelling: str | None, starts_with_hours: bool) -> Floats:
    digits, rows = letters - ord("0"), len(letters)
    shapes = (letters - digits * (digits < 10).view(np.uint8)).view(f"S{letters.shape[1]}")[:, 0]
    if _are_equal(shapes):
        return np.zeros(rows) + _alike_us(letters, spelling, starts_with_hours)
    times_us, left = np.full(rows, np.nan), np.arange(rows)
    for _ in range(_MOST_SHAPES):
        if not len(left):
            break
        alike = shapes == shapes[0]
        times_us[left[alike]] = _alike_us(letters[alike], spelling, starts_with_hours)
        left, letters, shapes = left[~alike], letters[~alike], shapes[~alike]
    return times_us


def _are_equal(texts: NDArray[np.bytes_]) -> bool:
    """As bytes, which is much faster than as strings."""
    letters = texts.view(np.uint8)
    return np.array_equal(letters[texts.itemsize :], letters[: -texts.itemsize])


def _alike_us(letters: Letters, spelling: str | None, starts_with_hours: bool) -> Floats | float:
    text = letters[0].tobytes().decode("latin-1").rstrip("\0 ")
    letters, cell = letters[:, len(text) - len(text.lstrip()) :], text.strip()
    if not (stamp := stamp_of(cell) or stamp_of(with_time(cell))) or bool(stamp["date"]) != bool(spelling):
        return np.nan
    times_us = _time_us(letters, stamp, starts_with_hours) if stamp.string == cell else np.zeros(len(letters))
    if spelling:
        dates = letters[:, slice(*stamp.span("date"))]
        if "year" in stamp.re.groupindex:
            dates = np.hstack([dates, letters[:, stamp.start("year") - 1 : stamp.end("year")]])
        times_us += _each(dates, lambda date: _midnight_us(date, spelling))
    if stamp["offset"]:
        times_us -= _each(letters[:, slice(*stamp.span("offset"))], lambda offset: offset_s(offset) * 1e6)
    return times_us


def _time_us(letters: Letters, stamp: re.Match[str], starts_with_hours: bool) -> Floats:
    def field(name: str) -> NDArray[np.int32]:
        value = np.zeros(len(letters), np.int32)
        for place in range(*stamp.span(name))[:6]:
            value *= 10
            value += letters[:, place] - ord("0")
        return value

    hours, minutes, seconds = field("hours"), field("minutes"), field("seconds")
    if not stamp["hours"] and starts_with_hours:
        hours, minutes, seconds = minutes, seconds, hours
    if stamp["half"]:
        hours = hours % 12 + (12 if stamp["half"][0] in "Pp" else 0)
    if "days" in stamp.re.groupindex:
        hours += 24 * field("days")
    is_time = ((minutes < 60) | (not stamp["hours"] and not starts_with_hours)) & (seconds <= 60)
    fraction_us = field("fraction") * 10.0 ** max(6 - len(stamp["fraction"] or ""), 0)
    return np.where(is_time, (hours * 3600 + minutes * 60 + seconds) * 1e6 + fraction_us, np.nan)


def _each(letters: Letters, value_of: Callable[[str], float]) -> Floats | float:
    """A date changes seldom, so it is read only where it does."""
    texts = letters.view(f"S{letters.shape[1]}")[:, 0].copy()
    if _are_equal(texts):
        return value_of(texts[0].decode("latin-1"))
    starts = np.flatnonzero(np.append(True, texts[1:] != texts[:-1]))
    values = [value_of(text.decode("latin-1")) for text in texts[starts].tolist()]
    return np.repeat(values, np.diff(starts, append=len(texts)))


def _midnight_us(date: str, spelling: str) -> float:
    return float(epoch_us(day)) if (day := midnight(date, spelling)) else np.nan
