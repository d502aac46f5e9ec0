"""The model quality study: how often each model is valid, and what order it needs.

It follows Table 1 of Almeida et al. (2017).
"""

from collections.abc import Sequence

import numpy as np

from neurobeat_service.research.charts import BOX_PLOT_KEY, BarPanel, BoxPanel, Chart
from neurobeat_service.research.output import Table, TableRow
from neurobeat_service.research.patient import TIME_COLUMNS
from neurobeat_service.research.studies.inputs import StudyInput, StudyResult
from neurobeat_service.research.windows import MODEL_PREFIXES, beat_share, measure_box, valid_windows, why_none_valid
from neurobeat_streaming.core.window_fit import MEASURES, WindowFit
from neurobeat_streaming.readers.errors import format_count

QUALITY_COLUMNS = (
    "model",
    "windows",
    "fitted",
    "valid",
    "valid_share",
    "median_beats",
    "median_order",
    "share_over_30",
)

_HIGH_ORDER = 30
_CAVEAT = (
    "Even with the correct model, about 5% of the fits are invalid by chance. Detrending leaves a notch at 0 Hz that "
    "the AR model cannot follow, so AR is seldom valid in long windows. Do not compare its share of valid windows with "
    "the 48 to 60% that Almeida et al. (2017) report."
)


def compute(study_input: StudyInput) -> StudyResult:
    """Compare ARFIMA with the AR comparator."""
    windows = study_input.windows
    rows = quality_rows(windows) if windows else []
    title = "ARFIMA compared with AR. The orders are from the windows in which ARFIMA is valid"
    tables = [Table.from_rows("models", title, QUALITY_COLUMNS, rows)]
    if study_input.is_adaptive:
        tables.append(_segments_table(study_input))
    if not rows or not rows[0]["fitted"]:
        return StudyResult([why_none_valid(windows)], tables)
    fitted = f"{rows[0]['fitted']:,} of {format_count(len(windows), 'window')} could be fitted."
    notes = [" ".join([fitted, *map(_describe_model, rows)]), f"{study_input.windows_note} {_CAVEAT}"]
    return StudyResult(notes, tables, [_chart(windows, rows)])


def quality_rows(windows: Sequence[WindowFit]) -> list[TableRow]:
    """Return a row of `QUALITY_COLUMNS` for each model.

    The valid share is a share of the fitted windows. The orders are from the windows in which ARFIMA is valid.
    """
    fitted = [window for window in windows if not window.reason]
    arfima_valid = valid_windows(fitted)
    rows = []
    for model, prefix in MODEL_PREFIXES.items():
        valid = valid_windows(fitted, model)
        orders = measure_box(arfima_valid, f"{prefix}p")
        high_order = [window for window in arfima_valid if float(window.measures[f"{prefix}p"] or 0) > _HIGH_ORDER]
        row = {
            "model": model,
            "windows": len(windows),
            "fitted": len(fitted),
            "valid": len(valid),
            "valid_share": beat_share(valid, fitted),
            "median_beats": np.median([window.beats for window in valid]) if valid else None,
            "median_order": orders.median if orders else None,
            "share_over_30": beat_share(high_order, arfima_valid),
        }
        rows.append(row)
    return rows


def _describe_model(row: TableRow) -> str:
    order = f", with a median order of {row['median_order']:g}" if row["median_order"] else ""
    return f"{row['model'].upper()} is valid in {row['valid_share']:.0%} of them{order}."


def _segments_table(study_input: StudyInput) -> Table:
    rows = (
        study_input.patient.time_cells(segment.start_us, segment.end_us) | vars(segment) | dict(segment.measures)
        for segment in study_input.windows
    )
    columns = (*TIME_COLUMNS, "beats", "repaired", "reason", *MEASURES)
    return Table.from_rows("segments", "The adaptive segments", columns, rows)


def _chart(windows: Sequence[WindowFit], rows: list[TableRow]) -> Chart:
    ticks = [model.upper() for model in MODEL_PREFIXES]

    def percent_bars(title: str, y_label: str, column: str) -> BarPanel:
        heights = [None if row[column] is None else 100 * row[column] for row in rows]
        return BarPanel(title=title, y_label=y_label, ticks=ticks, y_range=(0, 100), series={"": heights})

    orders = [measure_box(valid_windows(windows), f"{prefix}p") for prefix in MODEL_PREFIXES.values()]
    panels = (
        percent_bars("Valid", "% of fitted windows", "valid_share"),
        BoxPanel(title="Order", y_label="beats", ticks=ticks, y_range=(4, 36), series={"": orders}),
        percent_bars(f"Order over {_HIGH_ORDER}", "% of valid windows", "share_over_30"),
    )
    return Chart("comparison", f"How well ARFIMA and the AR comparator fit. {BOX_PLOT_KEY}", panels, columns=3)
