"""Draws charts as SVG with matplotlib. The same chart always gives the same bytes."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from neurobeat_service.research.charts import AnyPanel, BarPanel, BoxPanel, BoxStats, Chart, LinePanel, Panel, XyValues
from neurobeat_service.research.output import Figure, Theme
from neurobeat_streaming.core.chunks import Floats

_Item = TypeVar("_Item")

# The layout, in inches.
_FIGURE_WIDTH_IN = 9.0
_AXES_HEIGHT_IN = 1.95
_TITLE_HEIGHT_IN = 0.3
_LEFT_MARGIN_IN = 0.78
_TEXT_LINE_IN = 0.2
_PADDING_IN = 0.14

_CHARACTERS_PER_INCH = 12
_LEGEND_CHARACTERS = 100  # The width of a row of the legend.
_LEGEND_KEY_CHARACTERS = 6  # The width of a colour patch and its spacing.
_MAX_LABEL_CHARACTERS = 60
_MAX_WRAPPED_TICKS = 8
_MAX_MARKED_POINTS = 60
_MAX_LABELLED_BARS = 32
_MARKERS = "os^Dv"
_GOLDEN_RATIO = 0.618


@dataclass(frozen=True)
class Palette:
    """The colours of a theme."""

    background: str
    text: str
    grid: str
    faint: str
    series: str  # Colours separated by spaces.

    def series_colour(self, series_names: list[str], name: str) -> str:
        """Return the colour of a series, by its position among all the series of a chart."""
        colours = self.series.split()
        return colours[series_names.index(name) % len(colours)]


# Based on the Okabe-Ito palette, whose colours can be told apart with colour blindness.
_PALETTES = {
    "light": Palette("#ffffff", "#1b222c", "#d9dee5", "#97a1ae", "#0072b2 #d55e00 #009e73 #b0569a #a67c00 #56b4e9"),
    "dark": Palette("#151b24", "#e6ebf2", "#2c3644", "#6b7788", "#56b4e9 #f0913a #2fc79b #dd96c2 #f0e442 #7f8fe6"),
}


def draw(chart: Chart, theme: Theme = "light") -> Figure:
    """Draw a chart as SVG."""
    buffer = io.StringIO()
    with matplotlib_figure(chart, theme) as figure:
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    document = buffer.getvalue()
    svg_element = document[document.index("<svg") :]
    return Figure(chart.name, chart.title, " ".join(svg_element.split()))


def warm_up() -> None:
    """Load matplotlib and its font, so that no later chart waits for them."""
    draw(Chart("", "", [LinePanel(series={"a": ([0, 1], [0, 1])})]))


@contextmanager
def matplotlib_figure(chart: Chart, theme: Theme) -> Iterator[Any]:
    """Build a chart as a matplotlib figure. The theme's style applies inside the context."""
    import matplotlib
    import matplotlib.figure

    palette = _PALETTES[theme]
    columns = min(chart.columns, len(chart.panels))
    rows = math.ceil(len(chart.panels) / columns)
    series_names = list(dict.fromkeys(name for panel in chart.panels for name in panel.series))
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_rc_params(palette))
        # Text is saved as text, so the viewer's fonts supply the glyphs that matplotlib's font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = matplotlib.figure.Figure()
        for number, panel in enumerate(chart.panels, 1):
            axes = figure.add_subplot(rows, columns, number)
            _draw_series(axes, panel, palette, series_names)
            _format_axes(axes, panel, palette, _FIGURE_WIDTH_IN / columns)
        legend_height_in = _add_legend(figure, palette, series_names)
        _position_axes(figure, rows, columns, legend_height_in)
        yield figure


def _draw_series(axes: Any, panel: AnyPanel, palette: Palette, series_names: list[str]) -> None:
    """Draw a panel's data. `series_names` covers the whole chart, so that a series has one colour in all panels."""
    colours = {name: palette.series_colour(series_names, name) for name in panel.series}
    if isinstance(panel, BoxPanel):
        for name, x, width, box in _group_at_ticks(panel.series, len(panel.ticks), keep_gaps=True):
            _draw_box(axes, box, x, 0.8 * width, colours[name], palette.text)
    elif isinstance(panel, BarPanel):
        for name, x, width, height in _group_at_ticks(panel.series, len(panel.ticks), keep_gaps=False):
            bar = axes.bar(x, height, 0.9 * width, color=colours[name])
            if len(panel.ticks) <= _MAX_LABELLED_BARS:
                axes.bar_label(bar, fmt="%.0f", padding=2, fontsize=8.5)
    elif isinstance(panel, LinePanel):
        for points in panel.background:
            _draw_line(axes, points, color=palette.faint, linewidth=0.7, markersize=2, alpha=0.7)
        for name, points in panel.series.items():
            _draw_line(axes, points, color=colours[name], linewidth=1.4, markersize=4)
    else:
        for number, (name, points) in enumerate(panel.series.items()):
            marker = _MARKERS[number % len(_MARKERS)]
            axes.plot(*_to_arrays(points), marker, color=colours[name], markersize=4, alpha=0.8)


def _group_at_ticks(
    series: Mapping[str, Sequence[_Item | None]], tick_count: int, *, keep_gaps: bool
) -> Iterator[tuple[str, float, float, _Item]]:
    """Place the bars or boxes of each tick side by side. Yields the series name, x, the width and the item."""
    for tick in range(tick_count):
        group = [(name, items[tick]) for name, items in series.items() if keep_gaps or items[tick] is not None]
        width = min(0.8 / max(len(group), 1), max(0.3, 0.05 * tick_count))
        for position, (name, item) in enumerate(group):
            if item is not None:
                yield name, tick + (position - (len(group) - 1) / 2) * width, width, item


def _draw_box(axes: Any, box: BoxStats, x: float, width: float, colour: str, median_colour: str) -> None:
    left = x - width / 2
    right = x + width / 2
    axes.plot([x] * 5, [box.p5, box.q1, math.nan, box.q3, box.p95], color=colour, linewidth=1.2)
    axes.fill([left, right, right, left], [box.q1, box.q1, box.q3, box.q3], facecolor=(colour, 0.45), edgecolor=colour)
    axes.plot([left, right], [box.median] * 2, color=median_colour, linewidth=1.4, solid_capstyle="butt")
    if box.dots:
        # Steps of the golden ratio give an even jitter without random numbers.
        jitter = ((0.5 + np.arange(len(box.dots)) * _GOLDEN_RATIO) % 1 - 0.5) * 0.6 * width
        axes.plot(x + jitter, box.dots, "o", color=colour, markersize=2.5)


def _draw_line(axes: Any, points: XyValues, **style: str | float) -> None:
    x, y = _to_arrays(points)
    axes.plot(x, y, marker="o" if len(x) <= _MAX_MARKED_POINTS else "", **style)


def _to_arrays(points: XyValues) -> list[Floats]:
    return [np.asarray(values, np.float64) for values in points]


def _format_axes(axes: Any, panel: Panel, palette: Palette, width_in: float) -> None:
    """Add the labels, the scale, the reference lines and the ticks."""
    axes.set(title=_clean_label(panel.title), xlabel=_clean_label(panel.x_label), ylabel=_clean_label(panel.y_label))
    axes.grid(axis="y")
    data_low, data_high = axes.dataLim.intervaly
    if not np.isfinite([data_low, data_high]).all():
        axes.text(0.5, 0.5, "No values", transform=axes.transAxes, ha="center", va="center")
        axes.set(xticks=[], yticks=[])
    elif panel.log_y and data_low > 0 and data_high > 10 * data_low:
        axes.set_yscale("log")
        if data_high < 300 * data_low:
            axes.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    for level in panel.levels:
        axes.axhline(level, color=palette.faint, linestyle="--", linewidth=1, zorder=1)
    for start, end in panel.spans:
        axes.axvspan(start, end, color=palette.faint, alpha=0.25, linewidth=0)
    if panel.y_range:
        low, high = panel.y_range
        axes.set_yticks(np.linspace(low, high, 5))
        # The margin at the top has room for a label above the highest value, and has no tick.
        bottom_margin = 0 if isinstance(panel, BarPanel) else 0.03 * (high - low)
        axes.set_ylim(low - bottom_margin, high + 0.1 * (high - low))
    if panel.ticks:
        _set_tick_labels(axes, [_clean_label(tick) for tick in panel.ticks], width_in)


def _clean_label(text: str) -> str:
    """Replace control characters, which XML forbids, and shorten a long text."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= _MAX_LABEL_CHARACTERS else text[: _MAX_LABEL_CHARACTERS - 1] + "…"


def _set_tick_labels(axes: Any, ticks: list[str], width_in: float) -> None:
    """Label the x axis. Long labels are wrapped, and if there are many, only every nth is shown."""
    characters_per_tick = (width_in - 0.7) * _CHARACTERS_PER_INCH / len(ticks)
    longest_word = max((len(word) for tick in ticks for word in tick.split()), default=1)
    step = math.ceil((longest_word + 1) / characters_per_tick) if len(ticks) > _MAX_WRAPPED_TICKS else 1
    line_length = max(int(characters_per_tick * step) - 1, 3)
    axes.set_xticks(range(0, len(ticks), step), [textwrap.fill(tick, line_length) for tick in ticks[::step]])
    axes.set_xlim(-0.5, len(ticks) - 0.5)


def _add_legend(figure: Any, palette: Palette, series_names: list[str]) -> float:
    """Add a legend at the top, and return its height in inches."""
    from matplotlib.patches import Patch

    patches = {
        _clean_label(name): Patch(color=palette.series_colour(series_names, name)) for name in series_names if name
    }
    if not patches:
        return 0
    entry_characters = max(map(len, patches)) + _LEGEND_KEY_CHARACTERS
    columns = max(min(len(patches), _LEGEND_CHARACTERS // entry_characters), 1)
    figure.legend(patches.values(), patches.keys(), loc="upper center", ncols=columns, frameon=False)
    return _PADDING_IN + _TEXT_LINE_IN * math.ceil(len(patches) / columns)


def _position_axes(figure: Any, rows: int, columns: int, legend_height_in: float) -> None:
    """Size the figure and place its axes.

    Margins come from counting lines of text. Matplotlib's own layouts measure the text, which doubles the time to draw.
    """
    ticks = [label.get_text() for axes in figure.axes for label in axes.get_xticklabels()]
    text_lines = 1 + max((tick.count("\n") for tick in ticks), default=0)
    if any(axes.get_xlabel() for axes in figure.axes):
        text_lines += 1
    bottom_margin_in = _PADDING_IN + _TEXT_LINE_IN * text_lines
    row_height_in = _TITLE_HEIGHT_IN + _AXES_HEIGHT_IN + bottom_margin_in
    height_in = legend_height_in + rows * row_height_in
    width_in = _FIGURE_WIDTH_IN / columns - _LEFT_MARGIN_IN - _PADDING_IN
    figure.set_size_inches(_FIGURE_WIDTH_IN, height_in)
    for index, axes in enumerate(figure.axes):
        row, column = divmod(index, columns)
        left_in = column * _FIGURE_WIDTH_IN / columns + _LEFT_MARGIN_IN
        bottom_in = (rows - 1 - row) * row_height_in + bottom_margin_in
        corner = [left_in / _FIGURE_WIDTH_IN, bottom_in / height_in]
        size = [width_in / _FIGURE_WIDTH_IN, _AXES_HEIGHT_IN / height_in]
        axes.set_position([*corner, *size])


def _rc_params(palette: Palette) -> Any:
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
        **dict.fromkeys(("figure.facecolor", "axes.facecolor"), palette.background),
        **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), palette.text),
    }
