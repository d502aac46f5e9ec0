"""Gives a file's signals our channel names and units, or says why one cannot be used."""

import re
from collections.abc import Container, Sequence
from dataclasses import dataclass
from itertools import count

from neurobeat_streaming.core.channels import ChannelError, channel_name, check_rate, is_ecg, unit_factor, unit_of
from neurobeat_streaming.readers.errors import quoted

_SAYS_NOTHING = re.compile(
    r"(record \S+ )?(signal|sig|channel|chan|ch|column|col|lead|data|val|unknown)?[ _#-]*\d*", re.IGNORECASE
)
_NOT_SAMPLED = ("rr", "beats")


@dataclass(frozen=True)
class Described:
    """A signal as its file describes it."""

    label: str
    unit: str | None
    rate_hz: float


@dataclass(frozen=True)
class Channel:
    name: str
    factor: float


def named(signals: Sequence[Described]) -> tuple[list[Channel | None], list[str]]:
    """A channel for each signal that can be used, no two of one name, and notes on the rest."""
    names = [_name(signal.label) for signal in signals]
    has_ecg = any(name and is_ecg(name) for name in names)
    channels: list[Channel | None] = []
    notes, taken = [], set[str]()
    for number, (signal, name) in enumerate(zip(signals, names, strict=True), start=1):
        title = f"Signal {quoted(signal.label) if signal.label else number}"
        if not has_ecg and _SAYS_NOTHING.fullmatch(signal.label) and _could_be_ecg(signal):
            name = f"ecg_{number}"
            notes.append(f"{title} does not say what it is, and was taken as ECG.")
        try:
            channel = _channel(name or f"signal_{number}", signal, taken)
        except ChannelError as error:
            channels.append(None)
            notes.append(f"{title} was left out: {error}")
            continue
        channels.append(channel)
        taken.add(channel.name)
        notes += [f"{title} {remark}." for remark in _remarks(signal, name, channel)]
    return channels, notes


def _name(label: str) -> str | None:
    try:
        return channel_name(label)
    except ChannelError:
        return None


def _could_be_ecg(signal: Described) -> bool:
    try:
        check_rate("ecg", signal.rate_hz)
    except ChannelError:
        return False
    return signal.unit is None or signal.unit.casefold() in ("mv", "uv", "μv")


def _channel(name: str, signal: Described, taken: Container[str]) -> Channel:
    if name in _NOT_SAMPLED:
        raise ChannelError(f"the name {name} is kept for lists of heartbeats.")
    check_rate(name, signal.rate_hz)
    numbered = (f"{name[:27].rstrip('_')}_{number}" for number in count(2))
    free = next(other for other in numbered if other not in taken) if name in taken else name
    return Channel(free, unit_factor(name, signal.unit))


def _remarks(signal: Described, name: str | None, channel: Channel) -> list[str]:
    if channel.name != name:
        return [f"is called {channel.name}, as its own label is taken or cannot name a channel"]
    if signal.unit is None and not is_ecg(channel.name) and (unit := unit_of(channel.name)):
        return [f"states no unit, and was taken to be in {unit}"]
    return []
