"""How often each model is valid, and how high an order it needs: the chapter's Table 1."""

from collections.abc import Sequence

import numpy as np

from neurobeat_service.research.output import WHISKERS, Bars, Boxes, Chart, Row, Table
from neurobeat_service.research.studies.inputs import Draft, Inquiry
from neurobeat_service.research.windows import MODELS, share, spread_of, valid, why_none_valid
from neurobeat_streaming.core.window_fit import MEASURES, WindowFit
from neurobeat_streaming.readers.errors import counted

QUALITY = ("model", "windows", "fitted", "valid", "valid_share", "median_beats", "median_order", "share_over_30")
_HIGH_ORDER = 30
_CAVEAT = (
    "Chance alone makes about 5% of the fits of a right model invalid. Detrending leaves a notch at 0 Hz that AR"
    " cannot follow, so it seldom passes in long windows. Its share cannot be held against the chapter's 48 to 60%."
)


def study(inquiry: Inquiry) -> Draft:
    windows = inquiry.windows
    rows = quality_rows(windows) if windows else []
    tables = [
        Table.of(
            "models", "ARFIMA beside AR; orders are compared on the windows in which ARFIMA is valid", QUALITY, rows
        )
    ]
    if inquiry.is_adaptive:
        tables.append(_segments(inquiry))
    if not rows or not rows[0]["fitted"]:
        return Draft([why_none_valid(windows)], tables)
    fitted = f"{rows[0]['fitted']:,} of {counted(len(windows), 'window')} could be fitted."
    notes = [" ".join([fitted, *map(_finding, rows)]), f"{inquiry.basis} {_CAVEAT}"]
    return Draft(notes, tables, [_chart(windows, rows)])


def quality_rows(windows: Sequence[WindowFit]) -> list[Row]:
    """A row for each model. The valid share is of the fitted windows, and orders are of the valid windows."""
    fitted, rows = [window for window in windows if not window.reason], []
    usable = valid(fitted)
    for model, prefix in MODELS.items():
        good, orders = valid(fitted, model), spread_of(usable, f"{prefix}p")
        high = [window for window in usable if float(window.measures[f"{prefix}p"] or 0) > _HIGH_ORDER]
        counts = {
            "windows": len(windows),
            "fitted": len(fitted),
            "valid": len(good),
            "valid_share": share(good, fitted),
        }
        lengths = {"median_beats": np.median([window.beats for window in good]) if good else None}
        order = {"median_order": orders and orders.median, "share_over_30": share(high, usable)}
        rows.append({"model": model} | counts | lengths | order)
    return rows


def _finding(row: Row) -> str:
    order = f", with a median order of {row['median_order']:g}" if row["median_order"] else ""
    return f"{row['model'].upper()} is valid in {row['valid_share']:.0%} of them{order}."


def _segments(inquiry: Inquiry) -> Table:
    rows = (inquiry.subject.span(fit.start_us, fit.end_us) | vars(fit) | dict(fit.measures) for fit in inquiry.windows)
    columns = ("time", "elapsed_s", "duration_s", "beats", "repaired", "reason", *MEASURES)
    return Table.of("segments", "The adaptive segments", columns, rows)


def _chart(windows: Sequence[WindowFit], rows: list[Row]) -> Chart:
    names = [model.upper() for model in MODELS]

    def bars(title: str, y_label: str, column: str) -> Bars:
        heights = [None if row[column] is None else 100 * row[column] for row in rows]
        return Bars(title=title, y_label=y_label, ticks=names, y_range=(0, 100), series={"": heights})

    orders = [spread_of(valid(windows), f"{prefix}p") for model, prefix in MODELS.items()]
    panels = (
        bars("Valid", "% of fitted windows", "valid_share"),
        Boxes(title="Order", y_label="beats", ticks=names, y_range=(4, 36), series={"": orders}),
        bars("Order over 30", "% of valid windows", "share_over_30"),
    )
    title = f"How well ARFIMA and the AR comparator fit. {WHISKERS}"
    return Chart("comparison", title, panels, columns=3)
