"""What a column's heading says that the column holds."""

import re
from dataclasses import dataclass
from enum import Enum, auto

from neurobeat_streaming.core.channels import ChannelError, channel_name, is_ecg, split_label, unit_of
from neurobeat_streaming.readers.clock import TIME_UNITS_US
from neurobeat_streaming.readers.naming import name_of
from neurobeat_streaming.readers.options import ReadOptions


class Holds(Enum):
    RR = auto()
    TIMES = auto()
    SAMPLE_NUMBERS = auto()
    ECG = auto()
    OTHER_SIGNAL = auto()
    UNKNOWN = auto()


@dataclass(frozen=True)
class Heading:
    holds: Holds
    name: str
    unit: str | None

    @property
    def unit_s(self) -> float | None:
        return next((size for names, size in _TIME_UNITS.items() if re.fullmatch(names, self.unit or "")), None)


_TIME_UNITS = {names: size_us / 1e6 for names, size_us in TIME_UNITS_US.items() if size_us in (1e6, 1e3)}
_UNIT = re.compile(rf"\s*[(\[](.*)[)\]]$|(?:^|[ _,/]+)(?:in )?({'|'.join(_TIME_UNITS)}|[muμ]v)$")
_NAMES = {
    Holds.RR: r"(r_?r|n_?n|ibi|inter_?beat|beat_to_beat)?_?(is?|s|int|intervals?|data|values?)?(?<=..)",
    Holds.TIMES: r"(beat|r|r_?peak|peak|qrs|elapsed|date)?_?(t|times?|time_?stamps?)|beats|seconds",
    Holds.SAMPLE_NUMBERS: r"(beat|r|r_?peak|peak|qrs)?_?(samples?|index|indices|idx|locs?)",
}
_OTHER_SIGNALS = r"pleth|ppg|resp\w*|spo2|eeg\w*|emg\w*|eda|temp\w*|cvp|pap|bp|sbp|dbp|prx|amp|cbf|pulse|bpm"


def heading_of(text: str) -> Heading:
    """Only a heading that is wholly a name and a unit is believed: a title may mention anything."""
    text = text[:200].casefold().strip()
    unit = _UNIT.search(text)
    name = re.sub(r"\W+", "_", text[: unit.start()] if unit else text).strip("_")
    stated = (unit[1] or unit[2] or "").strip() if unit else ""
    return Heading(_holds(name, stated), name, stated or None)


def is_signal(heading: str, options: ReadOptions) -> bool:
    """Whether --channel names the column, or its heading is that of a signal that we know."""
    label = split_label(heading)[0]
    name = name_of(label, options) or ""
    # A lone i or v is more often a counter or a model's term than a lead.
    is_known = unit_of(name) and name not in ("rr", "beats") and len(label) > 1 and "rr" not in name
    return bool(options.name_for(label) or is_known or re.fullmatch(_OTHER_SIGNALS, name))


def _holds(name: str, unit: str) -> Holds:
    for holds, pattern in _NAMES.items():
        if re.fullmatch(pattern, name) and name not in ("data", "value", "values", "int", "is"):
            return holds
    try:
        channel = channel_name(name)
    except ChannelError:
        channel = ""
    if (is_ecg(channel) and re.fullmatch(r"ecg(_\w{1,5})?", channel) and "rr" not in channel) or unit.endswith("v"):
        return Holds.ECG
    if (unit_of(channel) and not is_ecg(channel)) or re.fullmatch(_OTHER_SIGNALS, channel):
        return Holds.OTHER_SIGNAL
    return Holds.UNKNOWN
