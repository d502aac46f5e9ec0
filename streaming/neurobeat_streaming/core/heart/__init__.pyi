from .stage import Heart, detect_beats, warm_up
from .types import REASONS, RHYTHM_REASONS, STATUSES, Beats, HeartOutput, HeartSettings, HeartStatus, Window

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
