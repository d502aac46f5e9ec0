"""Figures as plain data, which `drawing.draw` turns into SVG in this process or another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

Theme = Literal["light", "dark"]
Points = tuple[ArrayLike, ArrayLike]

WHISKERS = "Boxes span the quartiles, and whiskers 5% to 95%."
_MOST_DOTS = 30


@dataclass(frozen=True)
class Spread:
    """Percentiles 5, 25, 50, 75 and 95. `dots` are the values themselves, where they are few."""

    count: int
    low: float
    q1: float
    median: float
    q3: float
    high: float
    dots: list[float]


def spread(values: ArrayLike, weights: ArrayLike | None = None) -> Spread | None:
    """Leaves out what is None or NaN, and is None if nothing remains."""
    numbers, levels = np.asarray(values, np.float64), [0.05, 0.25, 0.5, 0.75, 0.95]
    if not (known := np.isfinite(numbers)).any():
        return None
    if weights is None:
        marks = np.quantile(numbers[known], levels)
    else:
        marks = np.quantile(numbers[known], levels, weights=np.asarray(weights)[known], method="inverted_cdf")
    low, q1, median, q3, high = marks.tolist()
    count = int(known.sum())
    return Spread(count, low, q1, median, q3, high, numbers[known].tolist() if count <= _MOST_DOTS else [])


@dataclass(frozen=True, kw_only=True)
class Panel:
    """`ticks` name the places 0, 1, 2... along x. `levels` are dashed lines across, and `spans` are shaded."""

    title: str = ""
    x_label: str = ""
    y_label: str = ""
    ticks: Sequence[str] = ()
    levels: Sequence[float] = ()
    spans: Sequence[tuple[float, float]] = ()
    y_range: tuple[float, float] | None = None
    log_y: bool = False


@dataclass(frozen=True, kw_only=True)
class Boxes(Panel):
    """Each series has a box, or None, at each tick. A series' name goes into the legend, unless it is empty."""

    series: Mapping[str, Sequence[Spread | None]]


@dataclass(frozen=True, kw_only=True)
class Bars(Panel):
    """Each series has a height, or None, at each tick. Each bar is labelled with its height."""

    series: Mapping[str, Sequence[float | None]]


@dataclass(frozen=True, kw_only=True)
class Lines(Panel):
    """Each series is its x and its y. None or NaN breaks a line. `faint` lines lie behind, in grey."""

    series: Mapping[str, Points]
    faint: Sequence[Points] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Scatter(Panel):
    series: Mapping[str, Points]


@dataclass(frozen=True)
class Chart:
    """Panels in rows of `columns`, under one legend. `title` is the caption, and is not drawn."""

    name: str
    title: str
    panels: Sequence[Boxes | Bars | Lines | Scatter]
    columns: int = 2
