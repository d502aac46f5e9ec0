import csv
import io
from xml.etree import ElementTree

import pytest

from neurobeat_service.research.charts import BarPanel, BoxPanel, Chart, LinePanel, ScatterPanel, box_stats
from neurobeat_service.research.output import Figure, Study, Table, studies_html
from neurobeat_service.research.plot import draw, matplotlib_figure

MARKUP = "=<script>$x^$\x00"
_TICKS = ["Heart failure, class IV, at night", "Healthy"]
CROWDED = Chart(
    "crowded",
    "",
    [
        BoxPanel(title="Power", y_label="ms²", ticks=_TICKS, log_y=True, series={"a": [box_stats([1e-3, 2e5]), None]}),
        BarPanel(x_label="Day", y_label="%", ticks=_TICKS, y_range=(0, 100), series={MARKUP: [100, None]}),
        LinePanel(y_label="Slope", series={"A long name for one series, " * 2: ([0, 1], [-0.0002, 0.00025])}),
        ScatterPanel(y_label="Power", series={"b": ([0, 1], [0, 950_000])}),
        LinePanel(series={"": ([], [])}),
    ],
    columns=3,
)


def test_nothing_in_a_figure_is_cut_off_or_lies_over_another_panel():
    with matplotlib_figure(CROWDED, "light") as figure:
        boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends)]
        assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
        assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_a_users_text_stays_text_in_a_figure(theme):
    texts = ElementTree.fromstring(draw(CROWDED, theme).svg).itertext()
    assert MARKUP[:-1] in map(str.strip, texts)


def test_a_users_text_stays_text_in_a_table_and_in_the_report():
    table = Table.from_rows("events", MARKUP, ["note", "d"], [{"note": MARKUP[:-1], "d": float("nan")}, {"d": -0.25}])
    assert table.as_csv() == "note,d\n'=<script>$x^$,\n,-0.25\n"
    assert "<script" not in studies_html([Study("a", MARKUP, [MARKUP], [table], [Figure("a", MARKUP, "<svg/>")])])


def test_a_carriage_return_in_a_note_stays_in_its_cell():
    text = Table("events", "", ["note", "elapsed_s"], [["left\rright", 60]]).as_csv()
    assert list(csv.reader(io.StringIO(text, newline=""))) == [["note", "elapsed_s"], ["left\rright", "60"]]
