"""The errors that are raised when a series cannot be fitted."""

EXACT_PATTERN_MESSAGE = "The intervals follow an exact pattern, which leaves no random variation to model."


class ModelError(ValueError):
    """The series cannot be modelled. The message says why."""


class ConvergenceError(ModelError):
    """An iterative method did not converge on this series. Another engine may succeed."""
