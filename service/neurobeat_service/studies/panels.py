"""Draws one panel of a chart on matplotlib's axes."""

import math
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from neurobeat_service.studies.charts import Bars, Boxes, Lines, Panel, Points, Scatter, Spread

_LONGEST_TEXT = 60
_LETTERS_AN_INCH = 12
_MOST_MARKED_POINTS = 60
_MOST_LABELLED_BARS = 32
_MARKERS = "os^Dv"


@dataclass(frozen=True)
class Palette:
    paper: str
    ink: str
    grid: str
    faint: str
    series: str

    def colour(self, names: list[str], name: str) -> str:
        colours = self.series.split()
        return colours[names.index(name) % len(colours)]


def printable(text: str) -> str:
    """XML has no place for control characters, nor a figure for an essay."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 1] + "…"


def fill(axes: Any, panel: Boxes | Bars | Lines | Scatter, palette: Palette, names: list[str], width_in: float) -> None:
    """`names` are those of every series in the chart, so that each keeps its colour from panel to panel."""
    colours = {name: palette.colour(names, name) for name in panel.series}
    if isinstance(panel, Boxes):
        for name, place, width, box in _side_by_side(panel):
            _box(axes, box, place, 0.8 * width, colours[name], palette.ink)
    elif isinstance(panel, Bars):
        for name, place, width, height in _side_by_side(panel):
            bar = axes.bar(place, height, 0.9 * width, color=colours[name])
            if len(panel.ticks) <= _MOST_LABELLED_BARS:
                axes.bar_label(bar, fmt="%.0f", padding=2, fontsize=8.5)
    elif isinstance(panel, Lines):
        for points in panel.faint:
            _line(axes, points, color=palette.faint, linewidth=0.7, markersize=2, alpha=0.7)
        for name, points in panel.series.items():
            _line(axes, points, color=colours[name], linewidth=1.4, markersize=4)
    else:
        for number, (name, points) in enumerate(panel.series.items()):
            axes.plot(*_arrays(points), _MARKERS[number % len(_MARKERS)], color=colours[name], markersize=4, alpha=0.8)
    _frame(axes, panel, palette, width_in)


def _side_by_side(panel: Boxes | Bars) -> list[tuple[str, float, float, Any]]:
    """Each item with its series, place and width. Bars close up where one is missing, and boxes keep their place."""
    placed = []
    for tick in range(len(panel.ticks)):
        items = [(name, items[tick]) for name, items in panel.series.items()]
        items = [item for item in items if item[1] is not None or isinstance(panel, Boxes)]
        width = min(0.8 / max(len(items), 1), max(0.3, 0.05 * len(panel.ticks)))
        placed += [
            (name, tick + (k - (len(items) - 1) / 2) * width, width, item) for k, (name, item) in enumerate(items)
        ]
    return [each for each in placed if each[3] is not None]


def _box(axes: Any, box: Spread, place: float, width: float, colour: str, ink: str) -> None:
    left, right = place - width / 2, place + width / 2
    axes.plot([place] * 5, [box.low, box.q1, math.nan, box.q3, box.high], color=colour, linewidth=1.2)
    axes.fill([left, right, right, left], [box.q1, box.q1, box.q3, box.q3], facecolor=(colour, 0.45), edgecolor=colour)
    axes.plot([left, right], [box.median] * 2, color=ink, linewidth=1.4, solid_capstyle="butt")
    if box.dots:
        # The golden ratio scatters them evenly, with no random numbers.
        offsets = ((0.5 + np.arange(len(box.dots)) * 0.618) % 1 - 0.5) * 0.6 * width
        axes.plot(place + offsets, box.dots, "o", color=colour, markersize=2.5)


def _line(axes: Any, points: Points, **style: Any) -> None:
    x, y = _arrays(points)
    axes.plot(x, y, marker="o" if len(x) <= _MOST_MARKED_POINTS else "", **style)


def _arrays(points: Points) -> list[Any]:
    return [np.asarray(values, np.float64) for values in points]


def _frame(axes: Any, panel: Panel, palette: Palette, width_in: float) -> None:
    axes.set(title=printable(panel.title), xlabel=printable(panel.x_label), ylabel=printable(panel.y_label))
    axes.grid(axis="y")
    if not np.isfinite(axes.dataLim.intervaly).all():
        axes.text(0.5, 0.5, "No values", transform=axes.transAxes, ha="center", va="center")
        axes.set(xticks=[], yticks=[])
    elif panel.log_y and axes.dataLim.y0 > 0 and axes.dataLim.y1 > 10 * axes.dataLim.y0:
        axes.set_yscale("log")
        if axes.dataLim.y1 < 300 * axes.dataLim.y0:
            axes.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    for level in panel.levels:
        axes.axhline(level, color=palette.faint, linestyle="--", linewidth=1, zorder=1)
    for start, end in panel.spans:
        axes.axvspan(start, end, color=palette.faint, alpha=0.25, linewidth=0)
    if panel.y_range:
        # Room for a label above the highest value, with no tick out there.
        low, high = panel.y_range
        axes.set_yticks(np.linspace(low, high, 5))
        axes.set_ylim(low - 0.03 * (high - low) * (not isinstance(panel, Bars)), high + 0.1 * (high - low))
    if panel.ticks:
        _name_ticks(axes, [printable(tick) for tick in panel.ticks], width_in)


def _name_ticks(axes: Any, ticks: list[str], width_in: float) -> None:
    """Long names are wrapped. Short ones that are many are thinned out."""
    room = (width_in - 0.7) * _LETTERS_AN_INCH / len(ticks)
    longest_word = max((len(word) for tick in ticks for word in tick.split()), default=1)
    step = math.ceil((longest_word + 1) / room) if len(ticks) > 8 else 1
    labels = [textwrap.fill(tick, max(int(room * step) - 1, 3)) for tick in ticks[::step]]
    axes.set_xticks(range(0, len(ticks), step), labels)
    axes.set_xlim(-0.5, len(ticks) - 0.5)
