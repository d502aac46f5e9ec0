"""The header of an EDF or BDF file. The patient's field is never read, nor more of the recording's than its date."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import accumulate
from pathlib import Path

from neurobeat_streaming.readers.clock import YEARS
from neurobeat_streaming.readers.errors import refusal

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
            raise refusal(
                path, f"its header gives no count of records, or of 1 to {_MOST_SIGNALS} signals. Save it again."
            )
        if not 1e-6 <= record_s < 1e7:
            raise refusal(path, "its records have no duration, so it holds no signal. Name the recording itself.")
        fields = file.read(_FIXED_BYTES * int(count))
    is_bdf, plus = fixed[0] == 0xFF, re.match(rb"[EB]DF(\+[CD])", fixed[192:236])
    signals = _signals(path, fields, int(count), 2 + is_bdf)
    record_bytes = (2 + is_bdf) * sum(signal.count for signal in signals)
    if not 0 < record_bytes <= _LARGEST_RECORD_BYTES:
        raise refusal(path, f"it claims records of {record_bytes:,} bytes. Save it again.")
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
            raise refusal(path, f"its header gives no count of samples for signal {index + 1}. Save or copy it again.")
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
