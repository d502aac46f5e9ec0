"""The names and options of the studies.

This module imports none of the studies, so that the API and the command line start fast.
"""

from dataclasses import dataclass
from typing import Literal

Segmentation = Literal["rolling", "adaptive"]

STUDY_TITLES = {
    "plateau_waves": "Plateau waves",
    "before_after": "Before and after an event",
    "daily_volatility": "Daily volatility",
    "model_quality": "Model quality",
}


@dataclass(frozen=True)
class StudyOptions:
    """The user's choices for the studies of one patient."""

    events: tuple[str, ...] = ()  # The ids or kinds of the events to study. If empty, the study chooses a few.
    segments: Segmentation = "rolling"  # The rolling windows, or adaptive segments that do not overlap.
