"""Gives a file's signals our channel names and units, or says why one cannot be used.

Monitors call an arterial line ABP or ART, and a new line often gets the other label.
"""

import re
from collections.abc import Container, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from neurobeat_streaming.core.channels import ChannelError, channel_name, check_rate, is_ecg, unit_factor, unit_of
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import quoted
from neurobeat_streaming.readers.options import ReadOptions, label_key
from neurobeat_streaming.readers.source import Channel

_SAYS_NOTHING = re.compile(
    r"(record \S+ )?(signal|sig|channel|chan|ch|column|col|lead|data|val|values?|x|y|amplitude|voltage|[mu]v|unknown)?"
    r"[ _#-]*\d*",
    re.IGNORECASE,
)
_IDENTIFIES = re.compile(
    r"(.*_)?(patient|subject|pat(?=_?(id|n[or]))|hospital|nhs|birth|surname|admission|encounter|postcode).*"
    r"|(.*_)?(id|uid|pid|mrn|dob|ssn|nhi|name|age|sex|gender|zip|phone|case|bed|room|stay)(_(id|no|nr|num|number))?"
    r"|(date_?of_?birth|(case|study|record|stay|bed)(id|no|nr|number)|(first|last|full)name)"
)
_NO_UNIT = re.compile(r"[-?\s]*|n/?a|none|null|unknown|undefined", re.IGNORECASE)
_NOT_SAMPLED = ("rr", "beats")
_DEFAULTS = ReadOptions()


@dataclass(frozen=True)
class Described:
    """A signal as its file describes it."""

    label: str
    unit: str | None
    rate_hz: float


def identifies(label: str) -> bool:
    """Whether a column or variable of this name is about who the patient is. Such a one is never read."""
    return bool(_IDENTIFIES.fullmatch(re.sub(r"[^a-z0-9]+", "_", label[:100].casefold()).strip("_")))


def says_nothing(label: str) -> bool:
    return bool(_SAYS_NOTHING.fullmatch(label))


def name_of(label: str, options: ReadOptions) -> str | None:
    """None for a label that cannot name a channel, and empty for one that --channel leaves out."""
    try:
        return channel_name(label) if (name := options.name_for(label)) is None else name
    except ChannelError:
        return None


def named(
    signals: Sequence[Described], options: ReadOptions = _DEFAULTS, in_use: Sequence[str] = ()
) -> tuple[list[Channel | None], list[str]]:
    """A channel for each signal that can be used, no two of one name, and notes on the rest."""
    names = [name_of(signal.label, options) for signal in signals]
    has_ecg = any(name and is_ecg(name) for name in (*names, *in_use))
    channels: list[Channel | None] = [None] * len(signals)
    notes, taken = [], set(in_use)
    for index in sorted(range(len(signals)), key=lambda index: _claim(signals, names, index, options)):
        signal, name, is_mapped = signals[index], names[index], bool(options.name_for(signals[index].label))
        title = f"Signal {quoted(signal.label) if signal.label else index + 1}"
        stated = None if _NO_UNIT.fullmatch(signal.unit or "") else signal.unit
        signal = Described(signal.label, options.unit_for(signal.label) or stated, signal.rate_hz)
        if name == "":
            continue
        if not has_ecg and not is_mapped and says_nothing(signal.label) and _could_be_ecg(signal):
            name = f"ecg_{index + 1}"
            notes.append(f"{title} does not say what it is, and was taken as ECG. --channel can name it.")
        try:
            channels[index] = channel = _channel(name or f"signal_{index + 1}", signal, taken)
        except ChannelError as error:
            notes.append(f"{title} was left out: {error}")
            continue
        taken.add(channel.name)
        notes += [f"{title} {remark}." for remark in _remarks(name, channel)]
    return channels, notes


def _claim(
    signals: Sequence[Described], names: list[str | None], index: int, options: ReadOptions
) -> tuple[bool, bool, bool]:
    """A name goes to the signal that --channel gives it to, then to a wave before its mean, then to its own label."""
    signal, name = signals[index], names[index]
    rivals = [other for other, same in zip(signals, names, strict=True) if name and same == name]
    is_alias = len(rivals) > 1 and signal.label.casefold() != name
    return not options.name_for(signal.label), any(other.rate_hz > signal.rate_hz for other in rivals), is_alias


def _could_be_ecg(signal: Described) -> bool:
    try:
        check_rate("ecg", signal.rate_hz)
    except ChannelError:
        return False
    return signal.unit is None or signal.unit.casefold() in ("mv", "uv", "μv")


def _channel(name: str, signal: Described, taken: Container[str]) -> Channel:
    if name in _NOT_SAMPLED:
        raise ChannelError(f"the name {name} is kept for lists of heartbeats. --channel can give it another.")
    check_rate(name, signal.rate_hz)
    numbered = (f"{name[:27].rstrip('_')}_{number}" for number in count(2))
    free = next(other for other in numbered if other not in taken) if name in taken else name
    try:
        return Channel(free, unit_factor(name, signal.unit), signal.label, signal.unit)
    except ChannelError as error:
        raise ChannelError(f"{error} --unit can set it.") from error


def _remarks(name: str | None, channel: Channel) -> list[str]:
    if channel.name != name:
        return [f"is called {channel.name}, as its own label is taken or cannot name a channel"]
    if channel.unit is None and not is_ecg(channel.name) and (unit := unit_of(channel.name)):
        return [f"states no unit, and was taken to be in {unit}"]
    return []


JOINED_NOTE = "ABP and ART were taken as one signal, where only one of them has values."


def arterial_pair(labels: Sequence[tuple[str, str | None]], options: ReadOptions) -> tuple[int, int] | None:
    """The places of ABP and ART, if both are there in one unit and --channel names neither."""
    places = {label_key(label): place for place, (label, _) in enumerate(labels) if options.name_for(label) is None}
    if not {"abp", "art"} <= places.keys():
        return None
    pair = places["abp"], places["art"]
    return pair if len({options.unit_for(labels[place][0]) or labels[place][1] for place in pair}) == 1 else None


def with_one_line(values: Floats, abp: int, art: int) -> Floats:
    """ART's values move to ABP's column where that has none."""
    values, lacks = values.copy(), np.isnan(values[:, abp])
    values[lacks, abp], values[lacks, art] = values[lacks, art], np.nan
    return values
