"""Marked events, from files, flags or the store."""

import re
from dataclasses import dataclass

CRANIECTOMY, ZERO_FLOW = "craniectomy", "zero_flow"

_SPELLINGS = {CRANIECTOMY: r"(decompressive_?)?(hemi_?)?craniectomy", ZERO_FLOW: r"zero_?flow"}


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
