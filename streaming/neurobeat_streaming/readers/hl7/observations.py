"""What a message of results says, by location."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.channels import ChannelError, check_rate, is_ecg, unit_factor
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import quoted
from neurobeat_streaming.readers.hl7 import values
from neurobeat_streaming.readers.hl7.codes import channel_of, labels_of, unit_in
from neurobeat_streaming.readers.hl7.message import Message, MessageError, Segment
from neurobeat_streaming.readers.hl7.stamps import Clock, states_no_zone
from neurobeat_streaming.readers.options import ReadOptions

_ATTRIBUTES = (values.RATE, values.PERIOD, values.SCALE, values.INVALID)
# A fault in one of these refuses the message. Any other channel is left out, so that these still come through.
_ESSENTIAL = ("icp", "abp", "cpp")
_DEMO_NOTE = "The monitor marks its values as DEMO, so they may not be a patient's."
_UTC_NOTE = "The times state no offset and were taken as UTC. Use --timezone if they are local."


@dataclass(frozen=True)
class Observation:
    """A block of a waveform, or one numeric, which has no rate. `sensor` tells apart the sources of one channel."""

    channel: str
    sensor: str
    start_us: int
    values: Floats
    rate_hz: float | None = None
    stated_end_us: int | None = None


@dataclass(frozen=True)
class Row:
    """An OBX, with the OBR above it and the rows that describe it."""

    segment: Segment
    request: Segment
    attributes: dict[str, Segment]


@dataclass
class Reading:
    observations: list[Observation] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def rows_by_location(message: Message) -> dict[str, list[Row]]:
    """A location is PV1-3's ward, room and bed, joined by carets. One message may report on several."""
    found: dict[str, list[Row]] = defaultdict(list)
    location, request = "", Segment(0, ["OBR"])
    described: dict[str, dict[str, Segment]] = defaultdict(dict)
    seen: set[str] = set()
    for segment in message.segments:
        if segment.name in ("MSH", "PID", "PV1"):
            location = "^".join(segment.components(3, 3)).rstrip("^") if segment.name == "PV1" else ""
        if segment.name in ("PID", "OBR"):
            request, described, seen = segment, defaultdict(dict), set()
        if segment.name != "OBX":
            continue
        place = segment.field(4)
        if name := next((text for text in segment.components(3, 2) if text.upper() in _ATTRIBUTES), None):
            described[place if place in seen else place.rpartition(".")[0]][name.upper()] = segment
        elif segment.field(2).upper() in ("NA", "NM", "SN", "ST", ""):
            if place in seen:
                described[place] = {}
            seen.add(place)
            found[location].append(Row(segment, request, described[place]))
    return found


def read_rows(rows: list[Row], header: Segment, clock: Clock, options: ReadOptions) -> Reading:
    """Raises MessageError."""
    reading, clock = Reading(), clock.within(header)
    for row in rows:
        _read_row(row, header, clock, options, reading)
    if any("DEMO" in row.segment.field(8) for row in rows):
        reading.notes.append(_DEMO_NOTE)
    if not options.timezone and states_no_zone(header):
        reading.notes.append(_UTC_NOTE)
    return reading


def _read_row(row: Row, header: Segment, clock: Clock, options: ReadOptions, reading: Reading) -> None:
    segment, channel = row.segment, None
    if not (labels := labels_of(segment)) or (segment.field(2).upper() in ("ST", "") and not _is_numeric(segment)):
        return
    try:
        if (channel := channel_of(segment, options)) is None:
            reading.unknown.append(labels[-1])
        elif channel and len((observation := _observation(row, channel, header, clock, options)).values):
            reading.observations.append(observation)
    except (ChannelError, MessageError) as error:
        if not channel or not (channel in _ESSENTIAL or is_ecg(channel)):
            reading.notes.append(f"{quoted(labels[-1])} was left out: {error}")
        elif isinstance(error, ChannelError):
            raise segment.fault(3, f"{error} --unit and --channel can settle it.") from None
        else:
            raise


def _is_numeric(segment: Segment) -> bool:
    return values.number_in(segment) is not None


def _observation(row: Row, channel: str, header: Segment, clock: Clock, options: ReadOptions) -> Observation:
    if channel in ("rr", "beats"):
        raise ChannelError(f"The name {channel} is kept for lists of heartbeats.")
    segment, request = row.segment, row.request
    sensor = " ".join(labels_of(segment))
    unit = next(filter(None, map(options.unit_for, labels_of(segment))), None)
    unit = unit or unit_in(row.attributes.get(values.SCALE, segment)) or unit_in(segment)
    factor = unit_factor(channel, unit)
    if segment.field(2).upper() != "NA":
        if is_ecg(channel):
            raise ChannelError(f"{channel} must be a waveform, of the type NA.")
        time_us = _first_time_us(clock, (segment, 14), (request, 7), (header, 7))
        return Observation(channel, sensor, time_us, np.array([values.numeric_of(segment) * factor]))
    check_rate(channel, rate_hz := values.rate_hz_of(segment, row.attributes))
    if not unit and values.SCALE not in row.attributes and channel in _ESSENTIAL:
        raise segment.fault(4, f"the waveform has no scale. Send {values.SCALE} under the same OBX-4.")
    start_us = _first_time_us(clock, (request, 7), (segment, 14))
    samples = values.samples_of(segment, row.attributes) * factor
    return Observation(channel, sensor, start_us, samples, rate_hz, Clock(clock.zone, start_us).read(request, 8))


def _first_time_us(clock: Clock, *places: tuple[Segment, int]) -> int:
    for segment, index in places:
        if (time_us := clock.read(segment, index)) is not None:
            return time_us
    if clock.unstated_us is None:
        segment = next(segment for segment, _ in places if segment.name == "OBX")
        raise segment.fault(14, "the observation has no time. Send it here or in OBR-7.")
    return clock.unstated_us
