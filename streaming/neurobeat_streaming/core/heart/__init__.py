"""From ECG or beat times to windows of repaired intervals."""

from neurobeat_streaming.core.heart.events import (
    REASONS,
    RHYTHM_REASONS,
    STATUSES,
    Beats,
    HeartOutput,
    HeartStatus,
    Window,
)
from neurobeat_streaming.core.heart.settings import HeartSettings
from neurobeat_streaming.core.heart.stage import Heart
from neurobeat_streaming.core.heart.whole import detect_beats, warm_up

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
