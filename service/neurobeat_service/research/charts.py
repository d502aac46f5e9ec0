"""Chart specifications. They are plain data, so that `plot.draw` can turn them into SVG in another process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

XyValues = tuple[ArrayLike, ArrayLike]

BOX_PLOT_KEY = "Each box spans the quartiles. Its whiskers reach the 5th and 95th percentiles."

_BOX_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_MAX_DOTS = 30


@dataclass(frozen=True)
class BoxStats:
    """The percentiles of one box in a box plot."""

    count: int
    p5: float
    q1: float
    median: float
    q3: float
    p95: float
    dots: list[float]  # The values themselves, if they are few enough to draw.


def box_stats(values: ArrayLike, weights: ArrayLike | None = None) -> BoxStats | None:
    """Compute a box from the values that are not None or NaN. Returns None if there are none."""
    numbers = np.asarray(values, np.float64)
    is_known = np.isfinite(numbers)
    known = numbers[is_known]
    if not len(known):
        return None
    if weights is None:
        quantiles = np.quantile(known, _BOX_QUANTILES)
    else:
        quantiles = np.quantile(known, _BOX_QUANTILES, weights=np.asarray(weights)[is_known], method="inverted_cdf")
    p5, q1, median, q3, p95 = quantiles.tolist()
    dots = known.tolist() if len(known) <= _MAX_DOTS else []
    return BoxStats(len(known), p5, q1, median, q3, p95, dots)


@dataclass(frozen=True, kw_only=True)
class Panel:
    """One pair of axes in a chart. The name of each series goes into the legend, unless it is empty."""

    title: str = ""
    x_label: str = ""
    y_label: str = ""
    ticks: Sequence[str] = ()  # Labels for x = 0, 1, 2 and so on.
    levels: Sequence[float] = ()  # Dashed horizontal lines.
    spans: Sequence[tuple[float, float]] = ()  # Shaded ranges of x.
    y_range: tuple[float, float] | None = None
    log_y: bool = False


class PanelOptions(TypedDict, total=False):
    """The fields of `Panel` that a function may pass through as keyword arguments."""

    title: str
    y_label: str
    levels: Sequence[float]
    spans: Sequence[tuple[float, float]]
    log_y: bool


@dataclass(frozen=True, kw_only=True)
class BoxPanel(Panel):
    """A box plot. Each series has a box, or None, at each tick."""

    series: Mapping[str, Sequence[BoxStats | None]]


@dataclass(frozen=True, kw_only=True)
class BarPanel(Panel):
    """A bar chart with labelled heights. Each series has a height, or None, at each tick."""

    series: Mapping[str, Sequence[float | None]]


@dataclass(frozen=True, kw_only=True)
class LinePanel(Panel):
    """A line chart. None or NaN breaks a line."""

    series: Mapping[str, XyValues]
    background: Sequence[XyValues] = field(default_factory=list)  # Thin grey lines behind the series.


@dataclass(frozen=True, kw_only=True)
class ScatterPanel(Panel):
    """A scatter plot."""

    series: Mapping[str, XyValues]


AnyPanel = BoxPanel | BarPanel | LinePanel | ScatterPanel


@dataclass(frozen=True)
class Chart:
    """A grid of panels under one legend."""

    name: str
    title: str  # The caption. It is not drawn in the SVG.
    panels: Sequence[AnyPanel]
    columns: int = 2
