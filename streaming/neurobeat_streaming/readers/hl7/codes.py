"""Observation identifiers (OBX-3) and units (OBX-6), mapped to channels and units.

The codes are from MDC (the ISO/IEEE 11073 nomenclature) and LOINC, beside the usual labels of monitors. A gateway
sends over a hundred measures, so only those that are listed here or mapped with --channel are used.
"""

import re
from contextlib import suppress

from neurobeat_streaming.core.channels import CHANNELS, ChannelError, channel_name, is_ecg
from neurobeat_streaming.readers.hl7.message import Hl7Segment
from neurobeat_streaming.readers.options import ReadOptions

_CODES = {name: channel.hl7_codes for name, channel in CHANNELS.items()} | {
    # These are stored as sent, and have no row in the table of channels.
    "spo2": ("150456", "MDC_PULS_OXIM_SAT_O2", "SPO2"),
    "pleth": ("150452", "MDC_PULS_OXIM_PLETH", "PLETH"),
}
# The MDC code of an ECG lead is that of MDC_ECG_ELEC_POTL plus the lead's offset.
_MDC_ECG_CODE = 131328
_LEAD_OFFSETS = {"": 0, "_I": 1, "_II": 2, "_III": 61, "_AVR": 62, "_AVL": 63, "_AVF": 64, "_V": 67}
_LEAD_OFFSETS |= {f"_V{number}": 2 + number for number in range(1, 7)}
_MDC_PRESSURES = {
    (153608, "MDC_PRESS_INTRA_CRAN"): "icp",
    (150032, "MDC_PRESS_BLD_ART"): "abp",
    (150036, "MDC_PRESS_BLD_ART_ABP"): "abp",
    (150084, "MDC_PRESS_BLD_VEN_CENT"): "cvp",
}
# MDC numbers these in order from each pressure's own code. Each is mapped to the suffix of its channel.
_PRESSURE_SUFFIXES = {"": "", "_SYS": "_sys", "_DIA": "_dia", "_MEAN": ""}

_STANDARD_CODING_SYSTEMS = ("MDC", "LN", "LOINC")
_MEAN_PRESSURE_CHANNELS = ("icp", "abp", "cvp")
_NOT_AN_INVASIVE_MEAN = re.compile(r"SYS|DIA|NI?BP|NON.?INV|CUFF|\b[SD]$", re.IGNORECASE)
_MAX_LABEL_CHARS = 64
_MAX_UNIT_CHARS = 40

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


def _index_channels() -> dict[str, str]:
    """Map every known code and label to its channel."""
    channels = {code: channel for channel, codes in _CODES.items() for code in codes}
    for lead, offset in _LEAD_OFFSETS.items():
        for label in (str(_MDC_ECG_CODE + offset), f"MDC_ECG_ELEC_POTL{lead}"):
            channels[label] = f"ecg{lead.lower()}"
    for (code, reference_id), channel in _MDC_PRESSURES.items():
        for offset, (mdc_suffix, channel_suffix) in enumerate(_PRESSURE_SUFFIXES.items()):
            for label in (str(code + offset), reference_id + mdc_suffix):
                channels[label] = channel + channel_suffix
    return channels


_CHANNEL_BY_CODE = _index_channels()


def is_waveform(obx: Hl7Segment) -> bool:
    """Return whether the value type (OBX-2) is a numeric array."""
    return obx.field(2).upper() == "NA"


def observation_labels(obx: Hl7Segment) -> list[str]:
    """Return the labels by which --channel and --unit can name an OBX, the most specific first.

    They are the sub-ID (OBX-4), which tells two sensors of one kind apart, and the code and text of OBX-3.
    """
    code, text = obx.components(3, 2)
    sub_id = obx.field(4)
    if sub_id.count(".") <= 1:
        sub_id = ""
    return [label[:_MAX_LABEL_CHARS] for label in (sub_id, code, text) if label]


def observation_channel(obx: Hl7Segment, options: ReadOptions) -> str | None:
    """Return the channel of an OBX. It is None for an unknown measure, and empty if --channel leaves it out."""
    known = _known_channel(obx)
    mapped = next((name for label in observation_labels(obx) if (name := options.name_for(label)) is not None), None)
    if mapped == "":
        return ""
    channel = known if mapped is None else channel_name(mapped)
    # A systolic, diastolic or cuff value must not be taken for the mean of an invasive pressure.
    if channel in _MEAN_PRESSURE_CHANNELS and not is_waveform(obx):
        if known and known.endswith(("_sys", "_dia")):
            return known
        if mapped is None and any(map(_NOT_AN_INVASIVE_MEAN.search, [*obx.components(3, 2), obx.field(4)])):
            return None
    return channel


def observation_unit(obx: Hl7Segment) -> str:
    """Return the unit in OBX-6, which may be MDC, UCUM or plain text. It is empty if none is stated."""
    code, text = obx.components(6, 2)
    known = _UNITS.get(code.upper(), _UNITS.get(text.upper()))
    if known is not None:
        return known
    unit = text if not code or (text and code[0].isdigit()) else code
    return re.sub(r"\{[^{}]*\}", "", unit[:_MAX_UNIT_CHARS])  # Drop UCUM annotations such as {beat}.


def _known_channel(obx: Hl7Segment) -> str | None:
    """Look OBX-3 up by its code, and then by its text."""
    code, text, coding_system = (component.upper() for component in obx.components(3, 3))
    if channel := _CHANNEL_BY_CODE.get(_with_underscores(code)) or _CHANNEL_BY_CODE.get(code):
        return channel
    # An unknown standard code is another measure, whatever its text says. For example, a cuff's mean may say MAP.
    if coding_system in _STANDARD_CODING_SYSTEMS and not text.startswith("MDC_"):
        return None
    with suppress(ChannelError):
        lead = channel_name((text or code).replace("MDC_ECG_ELEC_POTL", "ECG"))
        if is_waveform(obx) and is_ecg(lead):
            return lead
    return _CHANNEL_BY_CODE.get(_with_underscores(text))


def _with_underscores(label: str) -> str:
    return label.replace(" ", "_").replace("-", "_")
