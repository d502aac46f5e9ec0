"""Reader for the European Data Format: EDF, EDF+ and the 24-bit variant BDF.

A file is a header record followed by data records of equal duration. The local patient identification is never
read. The local recording identification is read only for its start date and for the word "simulated".
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.errors import quote_text, read_error
from neurobeat_streaming.readers.labels import SignalSpec, assign_channels
from neurobeat_streaming.readers.options import ReadOptions, resolve_timezone
from neurobeat_streaming.readers.source import (
    MAX_MAGNITUDE,
    MAX_MARKS,
    MAX_RUNS,
    MAX_SIGNALS,
    MIN_FRACTION_PRESENT,
    RATE_UNUSED_NOTE,
    ChannelMapping,
    EventMark,
    SourceFile,
    make_mark,
    make_sampled_part,
    make_source,
)
from neurobeat_streaming.readers.timezones import VALID_YEARS, fold_offset_us, localize_start

# The version field, the two identification fields, and the day and month of the start date.
EDF_SIGNATURE = rb"(?s:(0 {7}|\xffBIOSEMI).{160}[ \d]\d.[ \d]\d.)"

# The header record has a fixed block of this size, and as many bytes again for each signal.
_HEADER_BLOCK_BYTES = 256
# The fields of the fixed block.
_RECORDING_ID = slice(88, 168)
_START_DATE_AND_TIME = slice(168, 184)
_RESERVED = slice(192, 236)
_RECORD_COUNT = slice(236, 244)
_RECORD_DURATION = slice(244, 252)
_SIGNAL_COUNT = slice(252, 256)
# The fields that describe the signals. Each is stored for all signals before the next begins.
_SIGNAL_FIELD_BYTES = {
    "label": 16,
    "transducer type": 80,
    "physical dimension": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "prefiltering": 80,
    "samples per record": 8,
    "reserved": 32,
}
_CLIPPING_YEAR = 85  # Two-digit years run from 1985 to 2084.
# A time-stamped annotations list (TAL): an onset, an optional duration and the annotations.
_TAL = re.compile(rb"(?:^|(?<=\0))([-+]\d{1,9}(?:\.\d*)?)(?:\x15(\d{1,9}(?:\.\d*)?))?\x14([^\0]*)")

_MAX_RECORD_BYTES = 1 << 27
_READ_BYTES = 1 << 22


@dataclass(frozen=True)
class EdfSignal:
    """The header fields of one signal."""

    label: str
    physical_dimension: str | None  # The unit.
    physical_min: float
    physical_max: float
    digital_min: float
    digital_max: float
    samples_per_record: int
    offset_bytes: int  # Where its samples start in each data record.

    @property
    def is_annotations(self) -> bool:
        """Whether this is an annotations signal, which holds text in place of samples."""
        return self.label.casefold() in ("edf annotations", "bdf annotations")

    @property
    def gain(self) -> float:
        """Physical units per digital unit, or NaN if the ranges give no scale."""
        digital_range = self.digital_max - self.digital_min
        physical_range = self.physical_max - self.physical_min
        if not digital_range or not physical_range:
            return math.nan
        gain = physical_range / digital_range
        return gain if abs(gain) < MAX_MAGNITUDE else math.nan


@dataclass(frozen=True)
class EdfHeader:
    """The header record of a file."""

    path: Path
    format: str  # EDF or BDF, followed by +C (continuous) or +D (discontinuous) for EDF+.
    start: datetime | None  # Wall-clock time.
    simulated: bool
    signals: list[EdfSignal]
    sample_bytes: int
    record_duration_s: float
    record_bytes: int
    stated_record_count: int
    record_count: int  # The whole data records that the file holds.

    @property
    def header_bytes(self) -> int:
        """The size of the header record, and so the offset of the first data record."""
        return _HEADER_BLOCK_BYTES * (len(self.signals) + 1)

    def rate_hz(self, samples_per_record: int) -> float:
        """Return a signal's sample rate, rounded to remove the error of the division."""
        return float(f"{samples_per_record / self.record_duration_s:.12g}")


def open_edf(path: Path, options: ReadOptions) -> SourceFile:
    """Open an EDF, EDF+ or BDF file. It has one part for each sample rate in each run of contiguous data records."""
    header = read_edf_header(path)
    if not header.record_count or header.record_count < MIN_FRACTION_PRESENT * header.stated_record_count:
        claim = f"it claims {header.stated_record_count:,} records and holds {header.record_count:,}"
        raise read_error(path, f"{claim}. Check that it was saved or copied whole.")
    clock_us, notes = localize_start(header.start, options) if header.start else (0, [])
    if options.rate_hz:
        notes.append(RATE_UNUSED_NOTE)
    if header.record_count < header.stated_record_count:
        percent = 100 * header.record_count // header.stated_record_count
        notes.append(f"It is cut off at {percent}% of its stated length.")

    groups = _group_by_rate(header, options, notes)
    runs, marks = _read_annotations(header)
    parts = [
        make_sampled_part(
            clock_us + onset_us,
            header.rate_hz(per_record),
            range(first_record * per_record, stop_record * per_record),
            list(channels.values()),
            partial(_read_samples, header, list(channels)),
        )
        for (first_record, onset_us), (stop_record, _) in pairwise([*runs, (header.record_count, 0)])
        for per_record, channels in groups.items()
    ]
    marks = [mark.delayed(clock_us) for mark in marks]
    source = make_source(path, header.format.removesuffix("C"), parts, notes, has_clock=bool(header.start), marks=marks)
    return replace(
        source, simulated=header.simulated, fold_us=fold_offset_us(source.clock_us, resolve_timezone(options))
    )


def read_edf_header(path: Path) -> EdfHeader:
    """Read and check the header record."""
    with path.open("rb") as file:
        fixed = file.read(_HEADER_BLOCK_BYTES)
        signal_count = _parse_number(fixed[_SIGNAL_COUNT])
        stated_count = _parse_number(fixed[_RECORD_COUNT])
        record_duration_s = _parse_number(fixed[_RECORD_DURATION])
        if not (1 <= signal_count <= MAX_SIGNALS and signal_count.is_integer() and -1 <= stated_count < 1e9):
            raise read_error(
                path,
                f"its header must state its number of data records, and 1 to {MAX_SIGNALS} signals. Save it again.",
            )
        if not 1e-6 <= record_duration_s < 1e7:
            raise read_error(path, "its records have no duration, so it holds no signal. Name the recording itself.")
        signal_fields = file.read(_HEADER_BLOCK_BYTES * int(signal_count))

    is_bdf = fixed[0] == 0xFF
    format_name = "BDF" if is_bdf else "EDF"
    sample_bytes = 3 if is_bdf else 2
    if edf_plus := re.match(rb"[EB]DF(\+[CD])", fixed[_RESERVED]):
        format_name += edf_plus[1].decode()
    signals = _parse_signals(path, signal_fields, int(signal_count), sample_bytes)
    record_bytes = sample_bytes * sum(signal.samples_per_record for signal in signals)
    if not 0 < record_bytes <= _MAX_RECORD_BYTES:
        raise read_error(path, f"it claims records of {record_bytes:,} bytes. Save it again.")
    present_count = max(path.stat().st_size - _HEADER_BLOCK_BYTES - len(signal_fields), 0) // record_bytes
    return EdfHeader(
        path=path,
        format=format_name,
        start=_parse_start(fixed),
        simulated=b"simulated" in fixed[_RECORDING_ID].lower(),
        signals=signals,
        sample_bytes=sample_bytes,
        record_duration_s=record_duration_s,
        record_bytes=record_bytes,
        stated_record_count=int(stated_count),
        # A recorder that is still writing, or that lost power, leaves -1 or 0.
        record_count=min(present_count, int(stated_count)) if stated_count >= 1 else present_count,
    )


def _parse_number(field: bytes) -> float:
    """Parse a header field, which may have a decimal comma. Return NaN if it is not a number."""
    try:
        return float(field.strip(b"\0 ").replace(b",", b"."))
    except ValueError:
        return math.nan


def _parse_text(field: bytes) -> str:
    # These are the UTF-8 lead bytes of the degree sign, the micro sign and mu.
    is_utf8 = b"\xc2" in field or b"\xce" in field
    text = field.decode("utf-8" if is_utf8 else "latin-1", "replace")
    return "".join(filter(str.isprintable, text)).strip()


def _parse_signals(path: Path, data: bytes, signal_count: int, sample_bytes: int) -> list[EdfSignal]:
    signals = []
    offset_bytes = 0
    for index in range(signal_count):
        fields = _split_signal_fields(data, signal_count, index)
        samples_per_record = _parse_number(fields["samples per record"])
        if not (0 <= samples_per_record < 1e9 and samples_per_record.is_integer()):
            raise read_error(
                path, f"its header has no valid number of samples for signal {index + 1}. Save or copy it again."
            )
        signal = EdfSignal(
            label=_parse_text(fields["label"]),
            physical_dimension=_parse_text(fields["physical dimension"]) or None,
            physical_min=_parse_number(fields["physical minimum"]),
            physical_max=_parse_number(fields["physical maximum"]),
            digital_min=_parse_number(fields["digital minimum"]),
            digital_max=_parse_number(fields["digital maximum"]),
            samples_per_record=int(samples_per_record),
            offset_bytes=offset_bytes,
        )
        signals.append(signal)
        offset_bytes += signal.samples_per_record * sample_bytes
    return signals


def _split_signal_fields(data: bytes, signal_count: int, index: int) -> dict[str, bytes]:
    """Cut the header fields of one signal out of those of all signals."""
    fields = {}
    field_start = 0
    for name, size in _SIGNAL_FIELD_BYTES.items():
        start = field_start + index * size
        fields[name] = data[start : start + size]
        field_start += signal_count * size
    return fields


def _parse_start(fixed: bytes) -> datetime | None:
    """Parse the start date and time. Return None if it is invalid, or anonymised as `Startdate X` or 01.01.85."""
    recording_id = fixed[_RECORDING_ID]
    match = re.fullmatch(rb"([ \d]\d).([ \d]\d).([ \d]\d|yy)([ \d]\d).([ \d]\d).([ \d]\d)", fixed[_START_DATE_AND_TIME])
    if not match or recording_id.startswith(b"Startdate X ") or match.groups()[:3] == (b"01", b"01", b"85"):
        return None
    day, month, year, hour, minute, second = (int(field.replace(b"yy", b"0")) for field in match.groups())
    if full_date := re.match(rb"Startdate \d\d-\w{3}-(\d{4})", recording_id):
        year = int(full_date[1])
    else:
        year += 1900 if year >= _CLIPPING_YEAR else 2000
    try:
        return datetime(year, month, day, hour, minute, second, tzinfo=UTC) if year in VALID_YEARS[1:-1] else None
    except ValueError:
        return None


def _group_by_rate(
    header: EdfHeader, options: ReadOptions, notes: list[str]
) -> dict[int, dict[EdfSignal, ChannelMapping]]:
    """Map the usable signals to channels, grouped by their samples per record. Add notes on the other signals."""
    signals = []
    for signal in header.signals:
        if signal.is_annotations:
            continue
        if math.isnan(signal.gain):
            reason = "its physical or digital range is empty or missing, so its scale is not known"
            notes.append(f"Signal {quote_text(signal.label)} was left out: {reason}.")
        else:
            signals.append(signal)
    specs = [
        SignalSpec(signal.label, signal.physical_dimension, header.rate_hz(signal.samples_per_record))
        for signal in signals
    ]
    channels, channel_notes = assign_channels(specs, options)
    notes += channel_notes
    groups: dict[int, dict[EdfSignal, ChannelMapping]] = {}
    for signal, channel in zip(signals, channels, strict=True):
        if channel:
            groups.setdefault(signal.samples_per_record, {})[signal] = channel
    return groups


def _read_annotations(header: EdfHeader) -> tuple[list[tuple[int, int]], list[EventMark]]:
    """Read the EDF+ annotations, and return the runs of contiguous data records and the events.

    A run is given by its first data record and its onset. All times count from the start in the header.
    """
    runs: list[tuple[int, int]] = []
    marks: list[EventMark] = []
    is_discontinuous = header.format.endswith("+D")  # Only EDF+D may have gaps.
    max_samples_per_record = max(signal.samples_per_record for signal in header.signals)
    half_sample_us = header.record_duration_s * SECOND_US / max_samples_per_record / 2
    for record, data in enumerate(_read_annotation_signals(header)):
        tals = _TAL.findall(data)
        if is_discontinuous or not runs:
            # The first TAL of a data record is its time-keeping annotation.
            onset_us = _parse_seconds_us(tals[0][0]) if tals else 0
            expected_us = -math.inf
            if runs:
                first_record, run_onset_us = runs[-1]
                expected_us = run_onset_us + (record - first_record) * header.record_duration_s * SECOND_US
            if (is_discontinuous and not tals) or onset_us < expected_us - half_sample_us:
                raise read_error(
                    header.path, f"record {record + 1} has no time, or starts too early. Save the file again."
                )
            if onset_us > expected_us + half_sample_us:
                runs.append((record, onset_us))
        for onset, duration, annotations in tals:
            names = filter(None, annotations.decode(errors="replace").split("\x14"))
            marks += [make_mark(_parse_seconds_us(onset), _parse_seconds_us(duration or b"0"), name) for name in names]
        if len(runs) > MAX_RUNS or len(marks) > MAX_MARKS:
            raise read_error(header.path, f"it has over {MAX_RUNS:,} gaps or {MAX_MARKS:,} events. Split it.")
    return runs or [(0, 0)], marks


def _parse_seconds_us(seconds: bytes) -> int:
    return round(float(seconds) * SECOND_US)


def _read_annotation_signals(header: EdfHeader) -> Iterator[bytes]:
    """Yield the bytes of the annotations signals in each data record. Yield nothing if the file has none."""
    spans = [
        (signal.offset_bytes, signal.offset_bytes + signal.samples_per_record * header.sample_bytes)
        for signal in header.signals
        if signal.is_annotations
    ]
    if not spans:
        return
    records_per_read = _READ_BYTES // header.record_bytes + 1
    with header.path.open("rb") as file:
        file.seek(header.header_bytes)
        for first in range(0, header.record_count, records_per_read):
            data = file.read(min(records_per_read, header.record_count - first) * header.record_bytes)
            for offset in range(0, len(data), header.record_bytes):
                yield b"\0".join(data[offset + start : offset + stop].rstrip(b"\0") for start, stop in spans)


def _read_samples(header: EdfHeader, signals: list[EdfSignal], first: int, stop: int) -> list[Floats]:
    """Read a range of samples from signals of one rate, as physical values."""
    per_record = signals[0].samples_per_record
    first_record, skipped = divmod(first, per_record)
    record_count = -(-stop // per_record) - first_record  # The division rounds up.
    byte_count = record_count * header.record_bytes
    offset = header.header_bytes + first_record * header.record_bytes
    data = np.fromfile(header.path, np.uint8, byte_count, offset=offset)
    if len(data) < byte_count:
        raise read_error(header.path, "it became shorter while it was read. Try again once it is whole.")
    records = data.reshape(record_count, header.record_bytes)

    columns = []
    for signal in signals:
        signal_bytes = records[:, signal.offset_bytes : signal.offset_bytes + per_record * header.sample_bytes]
        samples = signal_bytes.reshape(-1, header.sample_bytes)[skipped:][: stop - first]
        # A sample is little-endian two's complement, so its last byte has the sign.
        digital = samples[:, -1].view(np.int8).astype(np.float64)
        for byte in reversed(range(header.sample_bytes - 1)):
            digital = digital * 256 + samples[:, byte]
        # The format has no marker for a missing sample, so writers use a value outside the digital range.
        extremes = signal.digital_min, signal.digital_max
        is_valid = (digital >= min(extremes)) & (digital <= max(extremes))
        physical = (digital - signal.digital_min) * signal.gain + signal.physical_min
        columns.append(np.where(is_valid, physical, np.nan))
    return columns
