"""A stay, which is one patient's time on the ward, and the updates that its monitor receives."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS, Thresholds
from neurobeat_streaming.core.chunks import Chunk
from neurobeat_streaming.core.codec import FormatError, saved

BED_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"


def check_bed_name(bed: str) -> None:
    """Raise `ValueError` if the text cannot be the name of a bed."""
    if not re.fullmatch(BED_PATTERN, bed):
        raise ValueError(f"{bed!r} cannot name a bed. Use up to 64 letters, digits, dots, dashes and underscores")


def load_thresholds(stored: Mapping[str, Any]) -> Thresholds:
    """Build thresholds from stored values. One that a later version added raises `FormatError`, so its data waits."""
    try:
        return Thresholds(**stored)
    except TypeError:
        unknown = min(stored.keys() - {item.name for item in fields(Thresholds)})
        raise FormatError.for_problem(f"has the unknown threshold {unknown!r:.60}") from None


class StayConflictError(ValueError):
    """An action or some data conflicts with the stay that holds the bed."""


@saved(name="Stay")
@dataclass(frozen=True)
class Stay:
    """One patient's stay, as the bed's ledger knows it."""

    id: str
    bed: str
    # Of two copies of a stay, the one with the higher revision has the right bed and end.
    revision: int
    start_us: int
    # The signal time of its newest data.
    latest_us: int | None = None
    ended_us: int | None = None
    # False if arriving data opened the stay, and nobody admitted the patient.
    admitted: bool = False
    # For a provisional stay, the id of the stay that a long silence ended.
    follows: str | None = None
    simulated: bool = False
    # True for the copy that stays behind in a bed after the patient has moved.
    moved_on: bool = False
    # The thresholds that differ from the defaults.
    thresholds: dict[str, Any] = field(default_factory=dict)

    @property
    def effective_thresholds(self) -> Thresholds:
        """All thresholds of the stay: its own, and the defaults for the rest."""
        return load_thresholds(self.thresholds) if self.thresholds else DEFAULT_THRESHOLDS


@saved(name="Delivery")
@dataclass
class StayUpdate:
    """A message to a stay's monitor, with the latest copy of the stay and any new data."""

    stay: Stay
    chunks: list[Chunk] = field(default_factory=list)
    # Whether the input ends here, so that the monitor must flush.
    final: bool = False
    # After a move, the monitor's checkpoint from the former bed.
    carried: bytes | None = None
    # Whether to delete the monitor's state in this bed.
    forget: bool = False
