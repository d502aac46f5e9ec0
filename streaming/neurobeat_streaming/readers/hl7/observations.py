"""Which channel and unit an OBX means. A gateway sends over a hundred measures, so only those named here are taken.

The numbers in an OBX.

What a message of results says, by location.
"""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.channels import ChannelError, channel_name, check_rate, is_ecg, unit_factor
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import quoted
from neurobeat_streaming.readers.hl7.message import Clock, Message, MessageError, Segment, states_no_zone
from neurobeat_streaming.readers.options import ReadOptions

_LEADS = {"": 0, "_I": 1, "_II": 2, "_III": 61, "_AVR": 62, "_AVL": 63, "_AVF": 64, "_V": 67}
_LEADS |= {f"_V{number}": 2 + number for number in range(1, 7)}
_PRESSURES = {
    (153608, "MDC_PRESS_INTRA_CRAN"): "icp",
    (150032, "MDC_PRESS_BLD_ART"): "abp",
    (150036, "MDC_PRESS_BLD_ART_ABP"): "abp",
    (150084, "MDC_PRESS_BLD_VEN_CENT"): "cvp",
}
# The nomenclature numbers these after each pressure.
_PHASES = {"": "", "_SYS": "_sys", "_DIA": "_dia", "_MEAN": ""}
_LABELS = {
    "hr": "147842 MDC_ECG_HEART_RATE MDC_ECG_CARD_BEAT_RATE 8867-4 HR",
    "icp": "60956-0 ICP ICPM ICP_M ICP_MEAN",
    "abp": "8478-0 ABP ART MAP ABPM ABP_M ABP_MEAN ARTM ART_M ART_MEAN",
    "cpp": "153604 MDC_PRESS_CEREB_PERF 61017-0 CPP",
    "etco2": "151708 MDC_CONC_AWAY_CO2_ET MDC_AWAY_CO2_ET ETCO2",
    "pbto2": "PBTO2",
    "spo2": "150456 MDC_PULS_OXIM_SAT_O2 SPO2",
    "pleth": "150452 MDC_PULS_OXIM_PLETH PLETH",
}
_CHANNELS = {label: channel for channel, labels in _LABELS.items() for label in labels.split()}
for _lead, _number in _LEADS.items():
    _CHANNELS |= dict.fromkeys((str(131328 + _number), f"MDC_ECG_ELEC_POTL{_lead}"), f"ecg{_lead.lower()}")
for (_number, _name), _channel in _PRESSURES.items():
    for _step, (_phase, _suffix) in enumerate(_PHASES.items()):
        _CHANNELS |= dict.fromkeys((str(_number + _step), _name + _phase), _channel + _suffix)

_STANDARDS = ("MDC", "LN", "LOINC")
_MEANS = ("icp", "abp", "cvp")
_NO_INVASIVE_MEAN = re.compile(r"SYS|DIA|NI?BP|NON.?INV|CUFF|\b[SD]$", re.IGNORECASE)
_UNIT_LABELS = {
    "mmHg": "266016 MDC_DIM_MMHG",
    "kPa": "265987 MDC_DIM_KILO_PASCAL",
    "cmH2O": "266048 MDC_DIM_CM_H2O CM[H2O]",
    "V": "266400 MDC_DIM_VOLT",
    "mV": "266418 MDC_DIM_MILLI_VOLT",
    "uV": "266419 MDC_DIM_MICRO_VOLT",
    "/min": "264864 MDC_DIM_BEAT_PER_MIN 264672 MDC_DIM_PER_MIN MDC_DIM_PULS_PER_MIN BEATS/MIN",
    "%": "262688 MDC_DIM_PERCENT",
    "s": "264320 MDC_DIM_SEC",
    "ms": "264338 MDC_DIM_MILLI_SEC",
    "": "262656 MDC_DIM_DIMLESS",
}
_UNITS = {label: unit for unit, labels in _UNIT_LABELS.items() for label in labels.split()}


def labels_of(row: Segment) -> list[str]:
    """What a site may call the row, the most exact first. OBX-4 tells two sensors of one kind apart."""
    code, name = row.components(3, 2)
    place = row.field(4)
    return [label[:64] for label in (place if place.count(".") > 1 else "", code, name) if label]


def channel_of(row: Segment, options: ReadOptions) -> str | None:
    """None for a measure that we do not know, and an empty name for one that the site leaves out."""
    known = _known(row)
    mapped = next((name for label in labels_of(row) if (name := options.name_for(label)) is not None), None)
    channel = known if mapped is None else mapped and channel_name(mapped)
    if channel in _MEANS and row.field(2).upper() != "NA":
        if known and known.endswith(("_sys", "_dia")):
            return known
        if mapped is None and any(map(_NO_INVASIVE_MEAN.search, [*row.components(3, 2), row.field(4)])):
            return None
    return channel


def _known(row: Segment) -> str | None:
    code, name, system = (text.upper() for text in row.components(3, 3))
    if channel := _CHANNELS.get(_plain(code)) or _CHANNELS.get(code):
        return channel
    # A standard code that we do not know is another measure, whatever its free text: a cuff's mean may say MAP.
    if system in _STANDARDS and not name.startswith("MDC_"):
        return None
    with suppress(ChannelError):
        lead = channel_name((name or code).replace("MDC_ECG_ELEC_POTL", "ECG"))
        if row.field(2).upper() == "NA" and is_ecg(lead):
            return lead
    return _CHANNELS.get(_plain(name))


def _plain(label: str) -> str:
    return label.replace(" ", "_").replace("-", "_")


def unit_in(row: Segment) -> str:
    """OBX-6 as we spell it, be it MDC, UCUM or plain text. Empty if it states none."""
    code, name = row.components(6, 2)
    known = _UNITS.get(code.upper(), _UNITS.get(name.upper()))
    text = name if not code or (name and code[0].isdigit()) else code
    return re.sub(r"\{[^{}]*\}", "", text[:40]) if known is None else known


RATE, PERIOD, SCALE, INVALID = "MDC_ATTR_SAMP_RATE", "MDC_ATTR_TIME_PD_SAMP", "MDC_ATTR_NU_MSMT_RES", "MDC_EVT_INOP"

_LARGEST = 1e12
_USUAL_INVALID = (32767, -32768)
_NUMBER = re.compile(r"(?:=?\^)?([+-]?(?:\d{1,20}(?:[.,]\d{0,20})?|[.,]\d{1,20})(?:[eE][+-]?\d{1,2})?)\^*", re.ASCII)
# Dashes and the like, or a bound such as <5.
_NO_VALUE = re.compile(r"\W*|nan|inv|n/?a|null|[<>].*", re.IGNORECASE)


def number_in(row: Segment) -> float | None:
    found = _NUMBER.fullmatch(row.field(5))
    return number if found and abs(number := float(found[1].replace(",", "."))) <= _LARGEST else None


def numeric_of(row: Segment) -> float:
    """NaN where the monitor has no value, or disowns it."""
    if row.field(11).upper() in ("X", "W", "D") or "INV" in row.field(8).upper() or _NO_VALUE.fullmatch(row.field(5)):
        return math.nan
    if (number := number_in(row)) is None:
        raise row.fault(5, "this is no number. Send one, or leave it empty.")
    return number


def samples_of(row: Segment, attributes: Mapping[str, Segment]) -> Floats:
    """Scaled, with NaN for the invalid marker."""
    cells = row.field(5).removesuffix("^").split("^") if row.field(5) else []
    try:
        stored = np.array([cell or "nan" for cell in cells] if "" in cells else cells, dtype=np.float64)
    except ValueError:
        raise row.fault(5, "a sample is no number. Send numbers joined by carets.") from None
    if (np.abs(stored) > _LARGEST).any():
        raise row.fault(5, f"a sample must lie within ±{_LARGEST:g}.")
    marker = number_in(attributes[INVALID]) if INVALID in attributes else None
    for invalid in _USUAL_INVALID if marker is None else (marker,):
        stored[stored == invalid] = np.nan
    return stored * _positive(attributes[SCALE]) if SCALE in attributes else stored


def rate_hz_of(row: Segment, attributes: Mapping[str, Segment]) -> float:
    if RATE in attributes:
        return _positive(attributes[RATE])
    if PERIOD in attributes:
        return (1 if unit_in(attributes[PERIOD]) == "s" else 1000) / _positive(attributes[PERIOD])
    raise row.fault(4, f"the waveform has no rate. Send {RATE} or {PERIOD} under the same OBX-4.")


def _positive(attribute: Segment) -> float:
    if (number := number_in(attribute)) is None or number <= 0:
        raise attribute.fault(5, "this must be a number above 0.")
    return number


_ATTRIBUTES = (RATE, PERIOD, SCALE, INVALID)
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
    return number_in(segment) is not None


def _observation(row: Row, channel: str, header: Segment, clock: Clock, options: ReadOptions) -> Observation:
    if channel in ("rr", "beats"):
        raise ChannelError(f"The name {channel} is kept for lists of heartbeats.")
    segment, request = row.segment, row.request
    sensor = " ".join(labels_of(segment))
    unit = next(filter(None, map(options.unit_for, labels_of(segment))), None)
    unit = unit or unit_in(row.attributes.get(SCALE, segment)) or unit_in(segment)
    factor = unit_factor(channel, unit)
    if segment.field(2).upper() != "NA":
        if is_ecg(channel):
            raise ChannelError(f"{channel} must be a waveform, of the type NA.")
        time_us = _first_time_us(clock, (segment, 14), (request, 7), (header, 7))
        return Observation(channel, sensor, time_us, np.array([numeric_of(segment) * factor]))
    check_rate(channel, rate_hz := rate_hz_of(segment, row.attributes))
    if not unit and SCALE not in row.attributes and channel in _ESSENTIAL:
        raise segment.fault(4, f"the waveform has no scale. Send {SCALE} under the same OBX-4.")
    start_us = _first_time_us(clock, (request, 7), (segment, 14))
    samples = samples_of(segment, row.attributes) * factor
    return Observation(channel, sensor, start_us, samples, rate_hz, Clock(clock.zone, start_us).read(request, 8))


def _first_time_us(clock: Clock, *places: tuple[Segment, int]) -> int:
    for segment, index in places:
        if (time_us := clock.read(segment, index)) is not None:
            return time_us
    if clock.unstated_us is None:
        segment = next(segment for segment, _ in places if segment.name == "OBX")
        raise segment.fault(14, "the observation has no time. Send it here or in OBR-7.")
    return clock.unstated_us
