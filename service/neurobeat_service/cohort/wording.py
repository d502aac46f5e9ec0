"""Numbers as the reports say them. The CSV tables keep every digit."""

import math


def is_known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def figure(value: float | None) -> str:
    """Two decimals for what is of the size of d, and fewer for what is larger."""
    if value is None or not is_known(value):
        return ""
    return f"{value:z,.{2 if abs(value) < 10 else 1 if abs(value) < 100 else 0}f}"


def percent(share: float | None) -> str:
    return f"{share:z.0%}" if is_known(share) else ""


def p_value(p: float | None) -> str:
    return "" if p is None else "< 0.001" if p < 0.001 else f"{p:.3f}"


def p_is(p: float, name: str = "p") -> str:
    return f"{name} {'' if p < 0.001 else '= '}{p_value(p)}"


def people(count: int) -> str:
    return "1 person" if count == 1 else f"{count:,} people"
