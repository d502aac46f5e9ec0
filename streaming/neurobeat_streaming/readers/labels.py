"""Channel mapping: give each of a file's signals a channel name and a unit factor, or a note on why it is left out."""

import re
from collections.abc import Container, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from neurobeat_streaming.core.channels import ChannelError, channel_name, check_rate, is_ecg, unit_factor, unit_of
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import quote_text
from neurobeat_streaming.readers.options import ReadOptions, label_key
from neurobeat_streaming.readers.source import ChannelMapping

ARTERIAL_MERGE_NOTE = "ABP and ART were taken as one signal, where only one of them has values."
BEAT_LIST_NAMES = ("rr", "beats")  # No sampled channel may have these names.

_GENERIC_LABEL = re.compile(
    r"(record \S+ )?(signal|sig|channel|chan|ch|column|col|lead|data|val|values?|x|y|amplitude|voltage|[mu]v|unknown)?"
    r"[ _#-]*\d*",
    re.IGNORECASE,
)
_PATIENT_IDENTIFIER = re.compile(
    r"(.*_)?(patient|subject|pat(?=_?(id|n[or]))|hospital|nhs|birth|surname|admission|encounter|postcode).*"
    r"|(.*_)?(id|uid|pid|mrn|dob|ssn|nhi|name|age|sex|gender|zip|phone|case|bed|room|stay)(_(id|no|nr|num|number))?"
    r"|(date_?of_?birth|(case|study|record|stay|bed)(id|no|nr|number)|(first|last|full)name)"
)
_NO_UNIT = re.compile(r"[-?\s]*|n/?a|none|null|unknown|undefined", re.IGNORECASE)
_MAX_NAME_STEM_CHARS = 27  # Leaves room in a channel name for a suffix such as _2.
_DEFAULT_OPTIONS = ReadOptions()


@dataclass(frozen=True)
class SignalSpec:
    """A signal's label, unit and sample rate, as its file states them."""

    label: str
    unit: str | None
    rate_hz: float


def assign_channels(
    signals: Sequence[SignalSpec], options: ReadOptions = _DEFAULT_OPTIONS, in_use: Sequence[str] = ()
) -> tuple[list[ChannelMapping | None], list[str]]:
    """Assign a channel to each signal, and return the channels with notes on what was assumed or left out.

    A signal that cannot be used gets None. The names differ from each other and from those in `in_use`.
    """
    names = [channel_for_label(signal.label, options) for signal in signals]
    has_ecg = any(name and is_ecg(name) for name in (*names, *in_use))
    channels: list[ChannelMapping | None] = [None] * len(signals)
    notes = []
    taken = set(in_use)
    for index in sorted(range(len(signals)), key=lambda index: _name_precedence(signals, names, index, options)):
        name = names[index]
        if name == "":
            continue
        signal = _resolve_unit(signals[index], options)
        title = f"Signal {quote_text(signal.label) if signal.label else index + 1}"
        is_mapped = bool(options.name_for(signal.label))
        if not has_ecg and not is_mapped and is_generic_label(signal.label) and _could_be_ecg(signal):
            name = f"ecg_{index + 1}"
            notes.append(f"{title} does not say what it is, and was taken as ECG. --channel can name it.")
        try:
            channel = _make_channel(name or f"signal_{index + 1}", signal, taken)
        except ChannelError as error:
            notes.append(f"{title} was left out: {error}")
            continue
        channels[index] = channel
        taken.add(channel.name)
        if assumption := _describe_assumption(name, channel):
            notes.append(f"{title} {assumption}.")
    return channels, notes


def channel_for_label(label: str, options: ReadOptions) -> str | None:
    """Return the channel name for a label.

    It is None if the label cannot name a channel, and empty if --channel leaves the signal out.
    """
    try:
        mapped_name = options.name_for(label)
        return channel_name(label) if mapped_name is None else mapped_name
    except ChannelError:
        return None


def is_patient_identifier(label: str) -> bool:
    """Return whether a column or variable with this label identifies the patient. Such data is never read."""
    snake_case = re.sub(r"[^a-z0-9]+", "_", label[:100].casefold()).strip("_")
    return bool(_PATIENT_IDENTIFIER.fullmatch(snake_case))


def is_generic_label(label: str) -> bool:
    """Return whether a label is generic, such as "signal 1" or "ch2", and so does not say what was measured."""
    return bool(_GENERIC_LABEL.fullmatch(label))


def find_arterial_pair(labels: Sequence[tuple[str, str | None]], options: ReadOptions) -> tuple[int, int] | None:
    """Return the indices of ABP and ART among (label, unit) pairs, if they can be merged into one signal.

    Monitors label an arterial line ABP or ART, and a new line often gets the other label. The two can be merged if
    they have the same unit and --channel maps neither.
    """
    indices = {label_key(label): index for index, (label, _) in enumerate(labels) if options.name_for(label) is None}
    if "abp" not in indices or "art" not in indices:
        return None
    pair = indices["abp"], indices["art"]
    units = {options.unit_for(label) or unit for label, unit in (labels[index] for index in pair)}
    return pair if len(units) == 1 else None


def merge_arterial_columns(values: Floats, abp: int, art: int) -> Floats:
    """Return a copy in which ART's values are moved to ABP's column, in the rows where ABP is missing."""
    merged = values.copy()
    is_missing = np.isnan(values[:, abp])
    merged[is_missing, abp] = merged[is_missing, art]
    merged[is_missing, art] = np.nan
    return merged


def _name_precedence(
    signals: Sequence[SignalSpec], names: list[str | None], index: int, options: ReadOptions
) -> tuple[bool, bool, bool]:
    """Return a sort key that decides which of several signals gets a name that they all match.

    First comes the signal that --channel maps, then a waveform before its mean, then the label that is the name itself.
    """
    signal = signals[index]
    name = names[index]
    rivals = [other for other, other_name in zip(signals, names, strict=True) if name and other_name == name]
    is_unmapped = not options.name_for(signal.label)
    has_faster_rival = any(rival.rate_hz > signal.rate_hz for rival in rivals)
    is_alias = len(rivals) > 1 and signal.label.casefold() != name
    return is_unmapped, has_faster_rival, is_alias


def _resolve_unit(signal: SignalSpec, options: ReadOptions) -> SignalSpec:
    """Apply --unit to a signal. A stated unit such as "n/a" counts as none."""
    stated_unit = None if _NO_UNIT.fullmatch(signal.unit or "") else signal.unit
    return SignalSpec(signal.label, options.unit_for(signal.label) or stated_unit, signal.rate_hz)


def _could_be_ecg(signal: SignalSpec) -> bool:
    try:
        check_rate("ecg", signal.rate_hz)
    except ChannelError:
        return False
    return signal.unit is None or signal.unit.casefold() in ("mv", "uv", "μv")


def _make_channel(name: str, signal: SignalSpec, taken: Container[str]) -> ChannelMapping:
    """Make a signal's channel, or raise ChannelError. A name that is taken gets a number."""
    if name in BEAT_LIST_NAMES:
        raise ChannelError(f"the name {name} is reserved for lists of heartbeats. --channel can give it another.")
    check_rate(name, signal.rate_hz)
    unique_name = name
    if name in taken:
        stem = name[:_MAX_NAME_STEM_CHARS].rstrip("_")
        candidates = (f"{stem}_{number}" for number in count(2))
        unique_name = next(candidate for candidate in candidates if candidate not in taken)
    try:
        return ChannelMapping(unique_name, unit_factor(name, signal.unit), signal.label, signal.unit)
    except ChannelError as error:
        raise ChannelError(f"{error} --unit can set it.") from error


def _describe_assumption(wanted_name: str | None, channel: ChannelMapping) -> str | None:
    """Return the end of a note if the channel was renamed or its unit was assumed."""
    if channel.name != wanted_name:
        return f"is called {channel.name}, as its own label is taken or cannot name a channel"
    if channel.unit is None and not is_ecg(channel.name) and (unit := unit_of(channel.name)):
        return f"states no unit, and was taken to be in {unit}"
    return None
