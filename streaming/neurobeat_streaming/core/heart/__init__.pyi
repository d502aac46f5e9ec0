from .events import (
    REASONS,
    RHYTHM_REASONS,
    STATUSES,
    Beats,
    HeartOutput,
    HeartStatus,
    Window,
)
from .settings import HeartSettings
from .stage import Heart
from .whole import detect_beats, warm_up

__all__ = [
    "REASONS",
    "RHYTHM_REASONS",
    "STATUSES",
    "Beats",
    "Heart",
    "HeartOutput",
    "HeartSettings",
    "HeartStatus",
    "Window",
    "detect_beats",
    "warm_up",
]
