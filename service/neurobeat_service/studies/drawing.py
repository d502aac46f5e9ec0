"""Charts as SVG. The same chart gives the same bytes."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from neurobeat_service.studies.charts import Chart, Lines, Theme
from neurobeat_service.studies.findings import Figure
from neurobeat_service.studies.panels import Palette, fill, printable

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
