"""Marked events, such as a craniectomy, and the parser of `--event KIND=TIME`."""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING

from neurobeat_service.errors import UserError
from neurobeat_streaming.core.chunks import DAY_US, SECOND_US
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.timezones import datetime_to_us, localize_start

if TYPE_CHECKING:
    from neurobeat_streaming.readers import Recording

CRANIECTOMY = "craniectomy"
ZERO_FLOW = "zero_flow"
# The length in seconds of each unit of an elapsed time, longest first.
UNIT_SECONDS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}

_KIND_PATTERNS = {CRANIECTOMY: r"(decompressive_?)?(hemi_?)?craniectomy", ZERO_FLOW: r"zero_?flow"}
_NUMBER = r"([0-9]{1,9}(?:\.[0-9]+)?)"
_ELAPSED = re.compile(rf"(-?)(?=[0-9])(?:{_NUMBER}d)?(?:{_NUMBER}h)?(?:{_NUMBER}m(?:in)?)?(?:{_NUMBER}s)?")
_MAX_DISTANCE_US = 365 * DAY_US


@dataclass(frozen=True)
class MarkedEvent:
    """An event that was marked in a file, on the command line or on a bed."""

    id: str
    kind: str
    start_us: int
    end_us: int  # Equal to `start_us` if the event has no duration.
    note: str = ""  # Free text.


def normalise_event_kind(name: str) -> str:
    """Normalise an event's name to its kind: `Zero flow` becomes `zero_flow`."""
    words = re.sub(r"[\W_]+", "_", name.casefold()).strip("_")
    for kind, pattern in _KIND_PATTERNS.items():
        if re.fullmatch(pattern, words):
            return kind
    return words or "note"


def parse_events(texts: list[str], recording: "Recording", options: ReadOptions) -> list[MarkedEvent]:
    """Parse texts of the form `KIND=TIME`. Raises UserError."""
    events = []
    for number, text in enumerate(texts, 1):
        name, _, time = (part.strip() for part in text.rpartition("="))
        if not name:
            raise UserError(f"The event {text[:80]!r} needs a kind and a time. Write it as craniectomy=2h30m.")
        kind = normalise_event_kind(name)
        time_us = _parse_time_us(time, recording, options)
        note = "" if name == kind else name
        events.append(MarkedEvent(f"given-{number}", kind, time_us, time_us, note))
    return events


def _parse_time_us(text: str, recording: "Recording", options: ReadOptions) -> int:
    """Parse an elapsed time such as 2h30m, or an ISO time."""
    if elapsed := _ELAPSED.fullmatch(text.lower().replace(" ", "")):
        minus, *counts = elapsed.groups()
        seconds = sum(float(count or 0) * unit_s for count, unit_s in zip(counts, UNIT_SECONDS.values(), strict=True))
        time_us = recording.start_us + round((-seconds if minus else seconds) * SECOND_US)
    else:
        time_us = _parse_iso_time_us(text, recording, options)
    if not -_MAX_DISTANCE_US < time_us - recording.start_us < recording.duration_us + _MAX_DISTANCE_US:
        raise UserError(f"The event at {text[:80]} lies over a year from the recording. Check its time.")
    return time_us


def _parse_iso_time_us(text: str, recording: "Recording", options: ReadOptions) -> int:
    """Parse an ISO time. If it names no zone, it is in the zone of `options`."""
    # A date alone is refused, because `fromisoformat` would read it as midnight.
    has_time_of_day = re.search(r"[0-9][T ][0-9]", text)
    try:
        moment = datetime.fromisoformat(text if has_time_of_day else "")
    except ValueError:
        formats = "an ISO time such as 2026-01-05T08:00:00Z, or the time since the start, such as 2h30m or 900s"
        raise UserError(f"{text[:80]!r} is not the time of an event. Write {formats}.") from None
    if not recording.has_clock:
        raise UserError(f"The recording has no clock to place {text} on. Give the time since its start, as 2h30m.")
    return datetime_to_us(moment) if moment.tzinfo else localize_start(moment, options)[0]
