"""Observations in an ORU^R01 message: the numerics and waveform blocks in its OBX segments.

A waveform's sample rate, resolution and invalid value come in further OBX segments, here called its attributes.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.channels import ChannelError, check_rate, is_ecg, unit_factor
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import format_count, quote_text
from neurobeat_streaming.readers.hl7.codes import is_waveform, observation_channel, observation_labels, observation_unit
from neurobeat_streaming.readers.hl7.message import (
    Hl7Error,
    Hl7Message,
    Hl7Segment,
    TimestampResolver,
    lacks_utc_offset,
)
from neurobeat_streaming.readers.labels import BEAT_LIST_NAMES
from neurobeat_streaming.readers.options import ReadOptions

_SAMPLE_RATE = "MDC_ATTR_SAMP_RATE"
_SAMPLE_PERIOD = "MDC_ATTR_TIME_PD_SAMP"
_RESOLUTION = "MDC_ATTR_NU_MSMT_RES"
_INVALID_VALUE = "MDC_EVT_INOP"
_ATTRIBUTES = (_SAMPLE_RATE, _SAMPLE_PERIOD, _RESOLUTION, _INVALID_VALUE)
_DEFAULT_INVALID_VALUES = (32767, -32768)

# In OBX-2: numeric array, numeric, structured numeric, string, or not stated.
_VALUE_TYPES = ("NA", "NM", "SN", "ST", "")
# In OBX-11: the result cannot be obtained, is wrong, or is deleted.
_NO_RESULT_STATUSES = ("X", "W", "D")
_NUMBER = re.compile(r"(?:=?\^)?([+-]?(?:\d{1,20}(?:[.,]\d{0,20})?|[.,]\d{1,20})(?:[eE][+-]?\d{1,2})?)\^*", re.ASCII)
# Dashes and the like, or a bound such as <5.
_NO_VALUE = re.compile(r"\W*|nan|inv|n/?a|null|[<>].*", re.IGNORECASE)
_MAX_ABS_VALUE = 1e12

# An error in ECG or in one of these refuses the message. Any other channel is left out, so that these still arrive.
_ESSENTIAL_CHANNELS = ("icp", "abp", "cpp")
_DEMO_NOTE = "The monitor marks its values as DEMO, so they may not be a patient's."
_UTC_NOTE = "The times state no offset and were taken as UTC. Use --timezone if they are local."
_MAX_NOTES = 20
_MAX_UNKNOWN_LABELS = 500
_UNKNOWN_LABELS_SHOWN = 8


@dataclass(frozen=True)
class Hl7Observation:
    """One numeric, or one block of a waveform, in its channel's unit."""

    channel: str
    sensor: str  # Tells apart the sources of one channel.
    start_us: int
    values: Floats
    rate_hz: float | None = None  # None for a numeric.
    stated_end_us: int | None = None  # From OBR-8.


@dataclass(frozen=True)
class ObxGroup:
    """An OBX that holds a value, with the OBR above it and its attributes."""

    obx: Hl7Segment
    obr: Hl7Segment
    attributes: dict[str, Hl7Segment]  # By MDC reference ID.


@dataclass
class ParsedObservations:
    """The observations that one message has for one location, and what was assumed or left out."""

    observations: list[Hl7Observation] = field(default_factory=list)
    unknown_labels: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Hl7Warnings:
    """Collects what was assumed or left out over many messages, with no duplicates and in bounded memory."""

    def __init__(self) -> None:
        # These are used as ordered sets.
        self._notes: dict[str, None] = {}
        self._unknown_labels: dict[str, None] = {}

    def add(self, notes: Iterable[str], unknown_labels: Iterable[str] = ()) -> None:
        """Add the notes of one message, and the labels of its unknown measures."""
        for note in notes:
            if len(self._notes) < _MAX_NOTES:
                self._notes[note] = None
        for label in unknown_labels:
            if len(self._unknown_labels) < _MAX_UNKNOWN_LABELS:
                self._unknown_labels[label] = None

    @property
    def notes(self) -> list[str]:
        """The notes so far, with one more that sums up the unknown measures."""
        if not self._unknown_labels:
            return [*self._notes]
        examples = ", ".join(map(quote_text, [*self._unknown_labels][:_UNKNOWN_LABELS_SHOWN]))
        left_out = f"Left out: {format_count(len(self._unknown_labels), 'unknown measure')}, such as {examples}."
        return [*self._notes, f"{left_out} To use one, give --channel LABEL=NAME."]


def group_by_location(message: Hl7Message) -> dict[str, list[ObxGroup]]:
    """Group a message's OBX segments by patient location. One message may report on several.

    A location is the point of care (ward), room and bed of PV1-3, joined by carets.
    """
    groups: dict[str, list[ObxGroup]] = defaultdict(list)
    location = ""
    obr = Hl7Segment(0, ["OBR"])
    attributes: dict[str, dict[str, Hl7Segment]] = defaultdict(dict)  # By the sub-ID of the OBX that they describe.
    seen_sub_ids: set[str] = set()
    for segment in message.segments:
        if segment.name == "PV1":
            location = "^".join(segment.components(3, 3)).rstrip("^")
        elif segment.name in ("MSH", "PID"):
            location = ""
        if segment.name in ("PID", "OBR"):
            # A PID keeps no fields, so it stands for an empty OBR.
            obr = segment
            attributes = defaultdict(dict)
            seen_sub_ids = set()
        if segment.name != "OBX":
            continue

        sub_id = segment.field(4)
        attribute = next((text for text in segment.components(3, 2) if text.upper() in _ATTRIBUTES), None)
        if attribute:
            # An attribute has the sub-ID of its waveform, or one level more.
            owner = sub_id if sub_id in seen_sub_ids else sub_id.rpartition(".")[0]
            attributes[owner][attribute.upper()] = segment
        elif segment.field(2).upper() in _VALUE_TYPES:
            if sub_id in seen_sub_ids:
                attributes[sub_id] = {}
            seen_sub_ids.add(sub_id)
            groups[location].append(ObxGroup(segment, obr, attributes[sub_id]))
    return groups


def parse_observations(
    groups: list[ObxGroup], header: Hl7Segment, resolver: TimestampResolver, options: ReadOptions
) -> ParsedObservations:
    """Parse the OBX segments of one location. Raise Hl7Error if ECG or an essential pressure is invalid."""
    parsed = ParsedObservations()
    resolver = resolver.for_message(header)
    for group in groups:
        _add_observation(parsed, group, header, resolver, options)
    if any("DEMO" in group.obx.field(8) for group in groups):
        parsed.notes.append(_DEMO_NOTE)
    if not options.timezone and lacks_utc_offset(header):
        parsed.notes.append(_UTC_NOTE)
    return parsed


def _add_observation(
    parsed: ParsedObservations, group: ObxGroup, header: Hl7Segment, resolver: TimestampResolver, options: ReadOptions
) -> None:
    """Add one OBX to `parsed`, as an observation, an unknown label or a note. Free text is skipped."""
    obx = group.obx
    labels = observation_labels(obx)
    is_free_text = obx.field(2).upper() in ("ST", "") and _parse_number(obx) is None
    if not labels or is_free_text:
        return
    channel = None
    try:
        channel = observation_channel(obx, options)
        if channel is None:
            parsed.unknown_labels.append(labels[-1])
        elif channel:
            observation = _parse_observation(group, channel, header, resolver, options)
            if len(observation.values):
                parsed.observations.append(observation)
    except (ChannelError, Hl7Error) as error:
        is_essential = channel and (channel in _ESSENTIAL_CHANNELS or is_ecg(channel))
        if not is_essential:
            parsed.notes.append(f"{quote_text(labels[-1])} was left out: {error}")
        elif isinstance(error, ChannelError):
            raise obx.error(3, f"{error} Correct it with --unit or --channel.") from None
        else:
            raise


def _parse_observation(
    group: ObxGroup, channel: str, header: Hl7Segment, resolver: TimestampResolver, options: ReadOptions
) -> Hl7Observation:
    if channel in BEAT_LIST_NAMES:
        raise ChannelError(f"The name {channel} is reserved for lists of heartbeats.")
    obx = group.obx
    labels = observation_labels(obx)
    sensor = " ".join(labels)
    unit_option = next(filter(None, map(options.unit_for, labels)), None)
    unit = unit_option or observation_unit(group.attributes.get(_RESOLUTION, obx)) or observation_unit(obx)
    factor = unit_factor(channel, unit)

    if not is_waveform(obx):
        if is_ecg(channel):
            raise ChannelError(f"{channel} must be a waveform, of the type NA.")
        time_us = _first_stated_time_us(resolver, (obx, 14), (group.obr, 7), (header, 7))
        return Hl7Observation(channel, sensor, time_us, np.array([_parse_numeric(obx) * factor]))

    rate_hz = _parse_rate_hz(obx, group.attributes)
    check_rate(channel, rate_hz)
    if not unit and _RESOLUTION not in group.attributes and channel in _ESSENTIAL_CHANNELS:
        raise obx.error(4, f"the waveform has no scale. Send {_RESOLUTION} under the same OBX-4.")
    start_us = _first_stated_time_us(resolver, (group.obr, 7), (obx, 14))
    samples = _parse_samples(obx, group.attributes) * factor
    stated_end_us = TimestampResolver(resolver.zone, latest_us=start_us).read(group.obr, 8)
    return Hl7Observation(channel, sensor, start_us, samples, rate_hz, stated_end_us)


def _first_stated_time_us(resolver: TimestampResolver, *fields: tuple[Hl7Segment, int]) -> int:
    """Return the time in the first of these fields that is not empty, or else the resolver's default."""
    for segment, index in fields:
        if (time_us := resolver.read(segment, index)) is not None:
            return time_us
    if resolver.default_us is None:
        obx = next(segment for segment, _ in fields if segment.name == "OBX")
        raise obx.error(14, "the observation has no time. Send it here or in OBR-7.")
    return resolver.default_us


def _parse_number(obx: Hl7Segment) -> float | None:
    """Parse the observation value (OBX-5) as one number, or return None."""
    match = _NUMBER.fullmatch(obx.field(5))
    if not match:
        return None
    value = float(match[1].replace(",", "."))
    return value if abs(value) <= _MAX_ABS_VALUE else None


def _parse_numeric(obx: Hl7Segment) -> float:
    """Parse a numeric. It is NaN if the monitor has no value, or flags the value as invalid."""
    is_flagged = obx.field(11).upper() in _NO_RESULT_STATUSES or "INV" in obx.field(8).upper()
    if is_flagged or _NO_VALUE.fullmatch(obx.field(5)):
        return math.nan
    value = _parse_number(obx)
    if value is None:
        raise obx.error(5, "this is no number. Send one, or leave it empty.")
    return value


def _parse_samples(obx: Hl7Segment, attributes: Mapping[str, Hl7Segment]) -> Floats:
    """Parse a numeric array, scaled by its resolution. Empty and invalid samples are NaN."""
    text = obx.field(5)
    components = text.removesuffix("^").split("^") if text else []
    if "" in components:
        components = [component or "nan" for component in components]
    try:
        samples = np.array(components, dtype=np.float64)
    except ValueError:
        raise obx.error(5, "a sample is no number. Send numbers joined by carets.") from None
    if (np.abs(samples) > _MAX_ABS_VALUE).any():
        raise obx.error(5, f"a sample must lie within ±{_MAX_ABS_VALUE:g}.")
    stated_invalid = _parse_number(attributes[_INVALID_VALUE]) if _INVALID_VALUE in attributes else None
    invalid_values = _DEFAULT_INVALID_VALUES if stated_invalid is None else (stated_invalid,)
    for invalid_value in invalid_values:
        samples[samples == invalid_value] = np.nan
    return samples * _parse_positive(attributes[_RESOLUTION]) if _RESOLUTION in attributes else samples


def _parse_rate_hz(obx: Hl7Segment, attributes: Mapping[str, Hl7Segment]) -> float:
    if _SAMPLE_RATE in attributes:
        return _parse_positive(attributes[_SAMPLE_RATE])
    if _SAMPLE_PERIOD in attributes:
        period = attributes[_SAMPLE_PERIOD]
        units_per_s = 1 if observation_unit(period) == "s" else 1000
        return units_per_s / _parse_positive(period)
    raise obx.error(4, f"the waveform has no rate. Send {_SAMPLE_RATE} or {_SAMPLE_PERIOD} under the same OBX-4.")


def _parse_positive(attribute: Hl7Segment) -> float:
    value = _parse_number(attribute)
    if value is None or value <= 0:
        raise attribute.error(5, "this must be a number above 0.")
    return value
