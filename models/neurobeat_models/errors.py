"""Why a series got no fit."""

PREDICTABLE = "The intervals follow an exact pattern, which leaves no random variation to model."


class ModelError(ValueError):
    """The series cannot be modelled. The message says why."""


class ConvergenceError(ModelError):
    """An iteration failed on this series, where another engine may succeed."""
