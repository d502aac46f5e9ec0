from .stage import Heart, detect_beats, warm_up
from .types import REASONS, RHYTHM_REASONS, STATUSES, Beats, HeartOutput, HeartSettings, HeartStatus, RrWindow

__all__ = [
    "REASONS",
    "RHYTHM_REASONS",
    "STATUSES",
    "Beats",
    "Heart",
    "HeartOutput",
    "HeartSettings",
    "HeartStatus",
    "RrWindow",
    "detect_beats",
    "warm_up",
]
