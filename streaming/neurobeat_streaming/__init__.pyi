from .core.heart import detect_beats

__all__ = ["detect_beats"]
