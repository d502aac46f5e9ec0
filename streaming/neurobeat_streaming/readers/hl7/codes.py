"""Which channel and unit an OBX means. A gateway sends over a hundred measures, so only those named here are taken."""

import re
from contextlib import suppress

from neurobeat_streaming.core.channels import ChannelError, channel_name, is_ecg
from neurobeat_streaming.readers.hl7.message import Segment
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
