"""Numbers as the reports say them. The CSV tables keep every digit."""

import math
from collections.abc import Sequence

from neurobeat_service.cohort.statistics import TOO_FEW
from neurobeat_service.studies.findings import Row
from neurobeat_service.studies.testing import LEVEL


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


def finding(tests: Sequence[Row], where: str) -> str:
    """Which measures differ, among tests that have a q."""
    if not (made := [test for test in tests if test["q"] is not None]):
        return f"No test {where}. {tests[0]['note'] if tests else TOO_FEW}."
    if found := [test["measure"] for test in made if test["q"] < LEVEL]:
        return f"Of {len(made)} measures, these differ {where} at q < {LEVEL}: {', '.join(found)}."
    weak = f" {made[0]['note']}." if made[0]["note"] else ""
    return f"None of {len(made)} measures differs {where} at q < {LEVEL}.{weak}"


def people(count: int) -> str:
    return "1 person" if count == 1 else f"{count:,} people"
