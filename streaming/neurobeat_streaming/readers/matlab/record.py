"""Opens a MATLAB file of signals, or of RR intervals."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.channels import is_ecg, split_label
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.apart import apart
from neurobeat_streaming.readers.beats import beat_part
from neurobeat_streaming.readers.errors import quoted, refusal
from neurobeat_streaming.readers.matlab.conventions import Workspace, own_name
from neurobeat_streaming.readers.matlab.variables import Variable, rows_of, variables_of
from neurobeat_streaming.readers.naming import Described, name_of, named, says_nothing
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.sampled import RATE_UNUSED, cleaned, sampled_part, source_of
from neurobeat_streaming.readers.source import Source
from neurobeat_streaming.readers.tables.signals import Label, Rows, table_source
from neurobeat_streaming.readers.tables.time_units import is_time_label, scale_of
from neurobeat_streaming.readers.tables.timing import rows_placed
from neurobeat_streaming.readers.text.headings import Holds, heading_of
from neurobeat_streaming.readers.text.shapes import interval_unit_s

_FORMAT = "MATLAB"
_MOST_SIGNALS = 512
_BLOCK_VALUES = 1 << 20


def open_matlab(path: Path, options: ReadOptions) -> Source:
    space = Workspace(apart(variables_of, path))
    arrays = [one for one in space.arrays if not is_time_label(own_name(one))]
    if not 0 < sum(one.width for one in arrays) <= _MOST_SIGNALS:
        raise refusal(path, f"it holds no arrays of 1 to {_MOST_SIGNALS} signals. Save them as vectors or matrices.")
    labels = {one: [_label(*label) for label in space.labels(one)] for one in arrays}
    every = [label for group in labels.values() for label, _ in group]
    has_ecg = any(is_ecg(name_of(label, options) or "") for label in every)
    if not has_ecg and (rr := _rr_list(path, arrays, options)):
        return rr
    if len(every) > 1 and all(says_nothing(label) and not options.name_for(label) for label in every):
        advice = f"Name them as in --channel {quoted(every[0])}=ecg."
        raise refusal(path, f"its {len(every)} columns of values do not say what they are. {advice}")
    longest = max(arrays, key=lambda one: one.length)
    if times := space.times_of(longest):
        return _timed(path, times, labels, has_ecg, options)
    return _at_rates(path, space, labels, options)


def _label(label: str, unit: str | None) -> Label:
    name, stated = split_label(label)
    return name, unit or stated


def _rr_list(path: Path, arrays: Sequence[Variable], options: ReadOptions) -> Source | None:
    for one in arrays:
        if (
            one.width == 1
            and one.length < 1e7
            and heading_of(options.name_for(own_name(one)) or own_name(one)).holds is Holds.RR
        ):
            values = apart(rows_of, path, one.name, 0, one.length)[:, 0]
            if (unit_s := interval_unit_s(values := values[(values > 0) & (values < 1e30)])) is not None:
                part = beat_part(path, np.cumsum(np.append(0.0, values * unit_s)))
                note = f"Only {quoted(own_name(one))} was read, as RR intervals in {'s' if unit_s == 1 else 'ms'}."
                return Source(path, _FORMAT, [part], part.duration_us - 1, [note])
    return None


def _at_rates(path: Path, space: Workspace, labels: dict[Variable, list[Label]], options: ReadOptions) -> Source:
    stated_hz = {one: space.rate_hz(one) for one in labels}
    if not (rates_hz := {one: rate_hz for one in labels if (rate_hz := stated_hz[one] or options.rate_hz)}):
        raise refusal(path, "it has no variable fs or time. Give its samples per second with --rate.")
    # Beside a recording lie other arrays, such as beat marks, to which its rate does not apply.
    longest_s = max(one.length / rate_hz for one, rate_hz in rates_hz.items())
    used = {one: rate_hz for one, rate_hz in rates_hz.items() if not one.length / rate_hz < 0.9 * longest_s}
    channels, notes = named([Described(*label, used[one]) for one in used for label in labels[one]], options)
    parts, unclaimed = [], iter(channels)
    for one, rate_hz in used.items():
        if found := {place: channel for place in range(one.width) if (channel := next(unclaimed))}:
            fetch = partial(_fetch, path, one.name, list(found))
            parts.append(sampled_part(0, rate_hz, range(one.length), list(found.values()), fetch))
    notes += _left_out([one for one in labels if one not in used])
    notes += [RATE_UNUSED] if options.rate_hz and all(stated_hz.values()) else []
    return source_of(path, _FORMAT, parts, notes, has_clock=False)


def _timed(
    path: Path, times: Variable, labels: dict[Variable, list[Label]], has_ecg: bool, options: ReadOptions
) -> Source:
    used = [one for one in labels if one.length == times.length]
    columns = [label for one in used for label in labels[one]]

    def blocks(step: int) -> Iterator[Floats]:
        for first in range(0, times.length, step):
            stop = min(first + step, times.length)
            yield np.hstack([apart(rows_of, path, one.name, first, stop) for one in (times, *used)])

    with rows_placed(path):
        start = next(blocks(2000))
        scale, timing, notes = scale_of(own_name(times), start[:, 0], start[:, 1], has_ecg, options)
        stamped = ((scale.stamps_us(block[:, 0]), block[:, 1:]) for block in blocks(_BLOCK_VALUES // len(columns)))
        source = table_source(path, _FORMAT, columns, Rows.of(columns, stamped, options), timing, options)
    return replace(source, notes=[*source.notes, *notes, *_left_out([one for one in labels if one not in used])])


def _left_out(variables: Sequence[Variable]) -> list[str]:
    names = ", ".join(quoted(own_name(one)) for one in variables[:20])
    return [f"Left out, as they have no rate or are shorter than the recording: {names}."] if variables else []


def _fetch(path: Path, name: str, places: list[int], first: int, stop: int) -> list[Floats]:
    rows = cleaned(apart(rows_of, path, name, first, stop))
    return [rows[:, place] for place in places]
