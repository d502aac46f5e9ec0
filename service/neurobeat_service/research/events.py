"""Marked events, from files, flags or the store."""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING

from neurobeat_service.errors import UserError
from neurobeat_streaming.core.chunks import DAY_US, SECOND_US
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.timezones import epoch_us, start_of

if TYPE_CHECKING:
    from neurobeat_streaming.readers import Recording

CRANIECTOMY, ZERO_FLOW = "craniectomy", "zero_flow"

_SPELLINGS = {CRANIECTOMY: r"(decompressive_?)?(hemi_?)?craniectomy", ZERO_FLOW: r"zero_?flow"}
_NUMBER = r"([0-9]{1,9}(?:\.[0-9]+)?)"
_ELAPSED = re.compile(rf"(-?)(?=[0-9])(?:{_NUMBER}d)?(?:{_NUMBER}h)?(?:{_NUMBER}m(?:in)?)?(?:{_NUMBER}s)?")
_UNITS_S = (86_400, 3600, 60, 1)
_FARTHEST_US = 365 * DAY_US


@dataclass(frozen=True)
class Event:
    """An event that lasted has `end_us` past `start_us`. `note` is free text."""

    id: str
    kind: str
    start_us: int
    end_us: int
    note: str = ""


def kind_of(name: str) -> str:
    """The kind that a name spells: `Zero flow` is `zero_flow`."""
    words = re.sub(r"[\W_]+", "_", name.casefold()).strip("_")
    return next((kind for kind, spelling in _SPELLINGS.items() if re.fullmatch(spelling, words)), words or "note")


def parse_events(texts: list[str], recording: "Recording", options: ReadOptions) -> list[Event]:
    """From `KIND=TIME`. Raises RefusalError."""
    events = []
    for number, text in enumerate(texts, 1):
        name, _, time = (part.strip() for part in text.rpartition("="))
        if not name:
            raise UserError(f"The event {text[:80]!r} needs a kind and a time. Write it as craniectomy=2h30m.")
        kind, time_us = kind_of(name), event_time_us(time, recording, options)
        events.append(Event(f"given-{number}", kind, time_us, time_us, name * (name != kind)))
    return events


def event_time_us(text: str, recording: "Recording", options: ReadOptions) -> int:
    """From an ISO time, in the options' zone if it names none, or an elapsed time such as 2h30m."""
    if elapsed := _ELAPSED.fullmatch(text.lower().replace(" ", "")):
        seconds = sum(float(count or 0) * unit_s for count, unit_s in zip(elapsed.groups()[1:], _UNITS_S, strict=True))
        time_us = recording.start_us + round((-seconds if elapsed[1] else seconds) * SECOND_US)
    else:
        time_us = _clock_time_us(text, recording, options)
    if not -_FARTHEST_US < time_us - recording.start_us < recording.duration_us + _FARTHEST_US:
        raise UserError(f"The event at {text[:80]} lies over a year from the recording. Check its time.")
    return time_us


def _clock_time_us(text: str, recording: "Recording", options: ReadOptions) -> int:
    try:
        # A date alone would pass for its midnight.
        moment = datetime.fromisoformat(text if re.search(r"[0-9][T ][0-9]", text) else "")
    except ValueError:
        ways = "an ISO time such as 2026-01-05T08:00:00Z, or the time since the start, such as 2h30m or 900s"
        raise UserError(f"{text[:80]!r} is not the time of an event. Write {ways}.") from None
    if not recording.has_clock:
        raise UserError(f"The recording has no clock to place {text} on. Give the time since its start, as 2h30m.")
    return epoch_us(moment) if moment.tzinfo else start_of(moment, options)[0]
