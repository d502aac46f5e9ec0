"""The header of an EDF or BDF file. The patient's field is never read, nor more of the recording's than its date.

The annotations of EDF+: when each record starts, and events.

Opens an EDF, EDF+ or BDF file.

EDF, EDF+ and BDF.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.errors import quoted, read_error
from neurobeat_streaming.readers.labels import Described, named
from neurobeat_streaming.readers.options import ReadOptions, zone_of
from neurobeat_streaming.readers.source import (
    MAX_RUNS,
    MOST_MARKS,
    RATE_UNUSED,
    Channel,
    Mark,
    Source,
    mark_of,
    sampled_part,
    source_of,
)
from neurobeat_streaming.readers.timezones import YEARS, repeat_us, start_of

_FIXED_BYTES = 256
_FIELD_BYTES = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_MOST_SIGNALS = 512
_LARGEST_RECORD_BYTES = 1 << 27


@dataclass(frozen=True)
class Signal:
    """`place` is where its `count` samples start in each record, in bytes."""

    label: str
    unit: str | None
    physical: tuple[float, float]
    digital: tuple[float, float]
    count: int
    place: int

    @property
    def is_annotations(self) -> bool:
        return self.label.casefold() in ("edf annotations", "bdf annotations")

    @property
    def gain(self) -> float:
        """NaN if its limits give no scale."""
        steps, span = self.digital[1] - self.digital[0], self.physical[1] - self.physical[0]
        return span / steps if steps and span and abs(span / steps) < 1e30 else math.nan


@dataclass(frozen=True)
class Header:
    """`records` counts the whole ones that the file holds."""

    path: Path
    format: str
    start: datetime | None
    simulated: bool
    signals: list[Signal]
    sample_bytes: int
    record_s: float
    record_bytes: int
    stated_records: int
    records: int

    @property
    def size(self) -> int:
        return _FIXED_BYTES * (len(self.signals) + 1)


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        fixed = file.read(_FIXED_BYTES)
        count, stated, record_s = _number(fixed[252:256]), _number(fixed[236:244]), _number(fixed[244:252])
        if not (1 <= count <= _MOST_SIGNALS and count.is_integer() and -1 <= stated < 1e9):
            raise read_error(
                path, f"its header gives no count of records, or of 1 to {_MOST_SIGNALS} signals. Save it again."
            )
        if not 1e-6 <= record_s < 1e7:
            raise read_error(path, "its records have no duration, so it holds no signal. Name the recording itself.")
        fields = file.read(_FIXED_BYTES * int(count))
    is_bdf, plus = fixed[0] == 0xFF, re.match(rb"[EB]DF(\+[CD])", fixed[192:236])
    signals = _signals(path, fields, int(count), 2 + is_bdf)
    record_bytes = (2 + is_bdf) * sum(signal.count for signal in signals)
    if not 0 < record_bytes <= _LARGEST_RECORD_BYTES:
        raise read_error(path, f"it claims records of {record_bytes:,} bytes. Save it again.")
    held = max(path.stat().st_size - _FIXED_BYTES - len(fields), 0) // record_bytes
    return Header(
        path=path,
        format=("BDF" if is_bdf else "EDF") + (plus[1].decode() if plus else ""),
        start=_start(fixed),
        simulated=b"simulated" in fixed[88:168].lower(),
        signals=signals,
        sample_bytes=2 + is_bdf,
        record_s=record_s,
        record_bytes=record_bytes,
        stated_records=int(stated),
        # A recorder that is still writing, or that lost power, leaves -1 or 0.
        records=min(held, int(stated)) if stated >= 1 else held,
    )


def _number(field: bytes) -> float:
    try:
        return float(field.strip(b"\0 ").replace(b",", b"."))
    except ValueError:
        return math.nan


def _text(field: bytes) -> str:
    text = field.decode("utf-8" if b"\xc2" in field or b"\xce" in field else "latin-1", "replace")
    return "".join(filter(str.isprintable, text)).strip()


def _signals(path: Path, fields: bytes, count: int, sample_bytes: int) -> list[Signal]:
    signals, place = [], 0
    starts = list(accumulate((count * size for size in _FIELD_BYTES), initial=0))
    for index in range(count):
        cells = [fields[at + index * size :][:size] for at, size in zip(starts, _FIELD_BYTES, strict=False)]
        low, high, lowest, highest, samples = map(_number, (*cells[3:7], cells[8]))
        if not (0 <= samples < 1e9 and samples.is_integer()):
            raise read_error(
                path, f"its header gives no count of samples for signal {index + 1}. Save or copy it again."
            )
        signals.append(
            Signal(_text(cells[0]), _text(cells[2]) or None, (low, high), (lowest, highest), int(samples), place)
        )
        place += int(samples) * sample_bytes
    return signals


def _start(fixed: bytes) -> datetime | None:
    """None where the date was removed, as `Startdate X` or the first day that the format can write."""
    fields = re.fullmatch(rb"([ \d]\d).([ \d]\d).([ \d]\d|yy)([ \d]\d).([ \d]\d).([ \d]\d)", fixed[168:184])
    if not fields or fixed[88:100] == b"Startdate X " or fields.groups()[:3] == (b"01", b"01", b"85"):
        return None
    day, month, year, hour, minute, second = (int(field.replace(b"yy", b"0")) for field in fields.groups())
    full = re.match(rb"Startdate \d\d-\w{3}-(\d{4})", fixed[88:168])
    year = int(full[1]) if full else year + (1900 if year >= 85 else 2000)
    try:
        return datetime(year, month, day, hour, minute, second, tzinfo=UTC) if year in YEARS[1:-1] else None
    except ValueError:
        return None


_LIST = re.compile(rb"(?:^|(?<=\0))([-+]\d{1,9}(?:\.\d*)?)(?:\x15(\d{1,9}(?:\.\d*)?))?\x14([^\0]*)")
_BLOCK_BYTES = 1 << 22


def read_annotations(header: Header) -> tuple[list[tuple[int, int]], list[Mark]]:
    """The first record and the start of each unbroken stretch, and the events, timed from the header's start."""
    starts: list[tuple[int, int]] = []
    marks: list[Mark] = []
    half_sample_us = header.record_s * SECOND_US / max(signal.count for signal in header.signals) / 2
    for record, text in enumerate(_texts(header)):
        lists = _LIST.findall(text)
        # Only EDF+D may have gaps.
        if not starts or header.format.endswith("+D"):
            due_us = starts[-1][1] + (record - starts[-1][0]) * header.record_s * SECOND_US if starts else None
            start_us = _us(lists[0][0]) if lists else None if header.format.endswith("+D") else 0
            if start_us is None or (due_us is not None and start_us < due_us - half_sample_us):
                raise read_error(
                    header.path, f"record {record + 1} has no time, or starts too early. Save the file again."
                )
            if due_us is None or start_us > due_us + half_sample_us:
                starts.append((record, start_us))
        for onset, duration, names in lists:
            texts = filter(None, names.decode(errors="replace").split("\x14"))
            marks += [mark_of(_us(onset), _us(duration or b"0"), name) for name in texts]
        if len(starts) > MAX_RUNS or len(marks) > MOST_MARKS:
            raise read_error(header.path, f"it has over {MAX_RUNS:,} gaps or {MOST_MARKS:,} events. Split it.")
    return starts or [(0, 0)], marks


def _us(seconds: bytes) -> int:
    return round(float(seconds) * SECOND_US)


def _texts(header: Header) -> Iterator[bytes]:
    size, step = header.record_bytes, _BLOCK_BYTES // header.record_bytes + 1
    spans = [(one.place, one.place + one.count * header.sample_bytes) for one in header.signals if one.is_annotations]
    with header.path.open("rb") as file:
        file.seek(header.size)
        for first in range(0, header.records if spans else 0, step):
            data = file.read(min(step, header.records - first) * size)
            for at in range(0, len(data), size):
                yield b"\0".join(data[at + start : at + stop].rstrip(b"\0") for start, stop in spans)


_LEAST_SHARE_PRESENT = 0.01


def open_edf(path: Path, options: ReadOptions) -> Source:
    header = read_header(path)
    if not header.records or header.records < _LEAST_SHARE_PRESENT * header.stated_records:
        claim = f"it claims {header.stated_records:,} records and holds {header.records:,}"
        raise read_error(path, f"{claim}. Check that it was saved or copied whole.")
    clock_us, notes = start_of(header.start, options) if header.start else (0, [])
    notes += [RATE_UNUSED] if options.rate_hz else []
    if header.records < header.stated_records:
        notes.append(f"It is cut off at {100 * header.records // header.stated_records}% of its stated length.")
    by_count = _by_count(header, options, notes)
    starts, marks = read_annotations(header)
    parts = [
        sampled_part(
            clock_us + start_us,
            _rate_hz(header, count),
            range(first * count, stop * count),
            list(signals.values()),
            partial(_fetch, header, list(signals)),
        )
        for (first, start_us), (stop, _) in pairwise([*starts, (header.records, 0)])
        for count, signals in by_count.items()
    ]
    marks = [mark.delayed(clock_us) for mark in marks]
    source = source_of(path, header.format.removesuffix("C"), parts, notes, has_clock=bool(header.start), marks=marks)
    return replace(source, simulated=header.simulated, fold_us=repeat_us(source.clock_us, zone_of(options)))


def _rate_hz(header: Header, count: int) -> float:
    return float(f"{count / header.record_s:.12g}")


def _by_count(header: Header, options: ReadOptions, notes: list[str]) -> dict[int, dict[Signal, Channel]]:
    """The usable signals, by their samples in a record."""
    signals = [signal for signal in header.signals if not signal.is_annotations]
    notes += [
        f"Signal {quoted(signal.label)} was left out: its limits are equal or missing, so its scale is not known."
        for signal in signals
        if math.isnan(signal.gain)
    ]
    signals = [signal for signal in signals if not math.isnan(signal.gain)]
    channels, remarks = named([Described(one.label, one.unit, _rate_hz(header, one.count)) for one in signals], options)
    notes += remarks
    groups: dict[int, dict[Signal, Channel]] = {}
    for signal, channel in zip(signals, channels, strict=True):
        if channel:
            groups.setdefault(signal.count, {})[signal] = channel
    return groups


def _fetch(header: Header, signals: list[Signal], first: int, stop: int) -> list[Floats]:
    count, size = signals[0].count, header.record_bytes
    records = -(-stop // count) - first // count
    data = np.fromfile(header.path, np.uint8, records * size, offset=header.size + first // count * size)
    if len(data) < records * size:
        raise read_error(header.path, "it became shorter while it was read. Try again once it is whole.")
    columns = []
    for signal in signals:
        stored = data.reshape(records, size)[:, signal.place : signal.place + count * header.sample_bytes]
        digits = stored.reshape(-1, header.sample_bytes)[first % count :][: stop - first]
        steps = digits[:, -1].view(np.int8).astype(np.float64)
        for byte in reversed(range(header.sample_bytes - 1)):
            steps = steps * 256 + digits[:, byte]
        # The format has no marker for a missing sample, so writers use a value outside the limits.
        is_inside = (steps >= min(signal.digital)) & (steps <= max(signal.digital))
        columns.append(np.where(is_inside, (steps - signal.digital[0]) * signal.gain + signal.physical[0], np.nan))
    return columns
