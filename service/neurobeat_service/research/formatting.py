"""Number formats for the text of reports. The CSV tables keep every digit."""

import math

_MIN_SHOWN_P = 0.001


def is_finite(value: float | None) -> bool:
    """Whether a value is present and is neither NaN nor infinite."""
    return value is not None and math.isfinite(value)


def format_significant(number: float, digits: int) -> str:
    """Format to `digits` significant digits. A large number is written in full, with no exponent."""
    return f"{number:.{digits}g}" if abs(number) < 10 ** (digits - 1) else f"{number:.0f}"


def format_number(value: float | None) -> str:
    """Format with two decimals below 10, one below 100, and none above. A missing value gives empty text."""
    if value is None or not math.isfinite(value):
        return ""
    if abs(value) < 10:
        return f"{value:z,.2f}"
    return f"{value:z,.1f}" if abs(value) < 100 else f"{value:z,.0f}"


def format_percent(share: float | None) -> str:
    """Format a share from 0 to 1 as a whole percentage."""
    return f"{share:z.0%}" if is_finite(share) else ""


def format_p(p: float | None) -> str:
    """Format a p-value for a table cell: `0.012` or `< 0.001`."""
    if p is None:
        return ""
    return f"< {_MIN_SHOWN_P}" if p < _MIN_SHOWN_P else f"{p:.3f}"


def format_labelled_p(p: float) -> str:
    """Format a p-value for a sentence: `p = 0.012` or `p < 0.001`."""
    return f"p {format_p(p)}" if p < _MIN_SHOWN_P else f"p = {format_p(p)}"


def format_people(count: int) -> str:
    """Format a number of people."""
    return "1 person" if count == 1 else f"{count:,} people"
