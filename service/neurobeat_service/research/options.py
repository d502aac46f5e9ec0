"""What can be asked of the studies. It imports none of them, so that the API and the command line start fast."""

from dataclasses import dataclass
from typing import Literal

Segments = Literal["rolling", "adaptive"]

TITLES = {
    "plateau_waves": "Plateau waves",
    "before_after": "Before and after an event",
    "daily_volatility": "Daily volatility",
    "model_quality": "Model quality",
}


@dataclass(frozen=True)
class StudyOptions:
    """`events` are the ids or kinds of those to study before and after."""

    events: tuple[str, ...] = ()
    segments: Segments = "rolling"
