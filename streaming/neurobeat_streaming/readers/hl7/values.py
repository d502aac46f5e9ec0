"""The numbers in an OBX."""

import math
import re
from collections.abc import Mapping

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.hl7.codes import unit_in
from neurobeat_streaming.readers.hl7.message import Segment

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
