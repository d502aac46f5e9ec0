"""Draws one panel of a chart on matplotlib's axes.

Charts as SVG. The same chart gives the same bytes.
"""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from neurobeat_service.research.output import Bars, Boxes, Chart, Figure, Lines, Panel, Points, Scatter, Spread, Theme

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


_WIDTH_IN, _PLOT_IN, _TITLE_IN, _LEFT_IN, _LINE_IN, _EDGE_IN = 9.0, 1.95, 0.3, 0.78, 0.2, 0.14
# After Okabe and Ito, whose colours stay apart under colour blindness.
_PALETTES = {
    "light": Palette("#ffffff", "#1b222c", "#d9dee5", "#97a1ae", "#0072b2 #d55e00 #009e73 #b0569a #a67c00 #56b4e9"),
    "dark": Palette("#151b24", "#e6ebf2", "#2c3644", "#6b7788", "#56b4e9 #f0913a #2fc79b #dd96c2 #f0e442 #7f8fe6"),
}


def draw(chart: Chart, theme: Theme = "light") -> Figure:
    svg = io.StringIO()
    with laid_out(chart, theme) as figure:
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    text = svg.getvalue()
    return Figure(chart.name, chart.title, " ".join(text[text.index("<svg") :].split()))


def warm_up() -> None:
    """Load matplotlib and its font, so that no later chart waits."""
    draw(Chart("", "", [Lines(series={"a": ([0, 1], [0, 1])})]))


@contextmanager
def laid_out(chart: Chart, theme: Theme) -> Iterator[Any]:
    """The chart as a matplotlib figure, with its style in force."""
    import matplotlib
    import matplotlib.figure

    palette, columns = _PALETTES[theme], min(chart.columns, len(chart.panels))
    rows = math.ceil(len(chart.panels) / columns)
    names = list(dict.fromkeys(name for panel in chart.panels for name in panel.series))
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_style(palette))
        # Text stays text, so the viewer's fonts supply what matplotlib's lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = matplotlib.figure.Figure()
        for place, panel in enumerate(chart.panels, 1):
            fill(figure.add_subplot(rows, columns, place), panel, palette, names, _WIDTH_IN / columns)
        _space(figure, rows, columns, _add_legend(figure, palette, names))
        yield figure


def _add_legend(figure: Any, palette: Palette, names: list[str]) -> float:
    """Returns its height in inches."""
    from matplotlib.patches import Patch

    if not (shown := {printable(name): Patch(color=palette.colour(names, name)) for name in names if name}):
        return 0
    across = max(min(len(shown), 100 // (max(map(len, shown)) + 6)), 1)
    figure.legend(shown.values(), shown.keys(), loc="upper center", ncols=across, frameon=False)
    return _EDGE_IN + _LINE_IN * math.ceil(len(shown) / across)


def _space(figure: Any, rows: int, columns: int, legend_in: float) -> None:
    """Margins go by counting lines of text. Matplotlib's own layouts measure it, which doubles the time to draw."""
    ticks = [label.get_text() for axes in figure.axes for label in axes.get_xticklabels()]
    tick_lines = 1 + max((tick.count("\n") for tick in ticks), default=0)
    below_in = _EDGE_IN + _LINE_IN * (tick_lines + any(axes.get_xlabel() for axes in figure.axes))
    row_in = _TITLE_IN + _PLOT_IN + below_in
    figure.set_size_inches(_WIDTH_IN, height_in := legend_in + rows * row_in)
    for place, axes in enumerate(figure.axes):
        row, column = divmod(place, columns)
        left_in, bottom_in = column * _WIDTH_IN / columns + _LEFT_IN, (rows - 1 - row) * row_in + below_in
        width_in = _WIDTH_IN / columns - _LEFT_IN - _EDGE_IN
        axes.set_position([left_in / _WIDTH_IN, bottom_in / height_in, width_in / _WIDTH_IN, _PLOT_IN / height_in])


def _style(palette: Palette) -> Any:
    return {
        "svg.fonttype": "none",
        "svg.hashsalt": "neurobeat",
        "text.parse_math": False,
        "font.sans-serif": ["DejaVu Sans"],
        "font.size": 9.5,
        "axes.titlesize": 10.5,
        "axes.titlelocation": "left",
        "axes.titley": 1.0,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.axisbelow": True,
        "axes.formatter.useoffset": False,
        "axes.edgecolor": palette.faint,
        "grid.color": palette.grid,
        **dict.fromkeys(("figure.facecolor", "axes.facecolor"), palette.paper),
        **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), palette.ink),
    }
