"""A stay, and what the monitor is told of it."""

import re
from dataclasses import dataclass, field
from typing import Any

from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS, Thresholds
from neurobeat_streaming.core.chunks import Chunk
from neurobeat_streaming.core.codec import saved

BED_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"


def check_bed_name(bed: str) -> None:
    if not re.fullmatch(BED_PATTERN, bed):
        raise ValueError(f"{bed!r} cannot name a bed. Use up to 64 letters, digits, dots, dashes and underscores")


class StayConflictError(ValueError):
    """The bed's stay does not allow this."""


@saved(name="Stay")
@dataclass(frozen=True)
class Stay:
    """Of two copies, the one with the higher revision has the right bed and end.

    `thresholds` holds those that differ from the defaults. `admitted` is false if data alone opened the stay.
    A provisional stay `follows` the one that a silence ended. `moved_on` marks the copy in a bed that was left.
    """

    id: str
    bed: str
    revision: int
    start_us: int
    latest_us: int | None = None
    ended_us: int | None = None
    admitted: bool = False
    follows: str | None = None
    simulated: bool = False
    moved_on: bool = False
    thresholds: dict[str, Any] = field(default_factory=dict)

    @property
    def limits(self) -> Thresholds:
        return Thresholds(**self.thresholds) if self.thresholds else DEFAULT_THRESHOLDS


@saved(name="Delivery")
@dataclass
class StayUpdate:
    """New data of one stay. `carried` is its monitor's checkpoint in another bed, and `forget` drops its state here."""

    stay: Stay
    chunks: list[Chunk] = field(default_factory=list)
    final: bool = False
    carried: bytes | None = None
    forget: bool = False
