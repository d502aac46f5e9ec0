"""The daily volatility study: the share of volatile windows in each 24 h, before and after zero flow.

It follows Figure 8 of Almeida et al. (2017).
"""

from collections.abc import Sequence
from itertools import groupby

from neurobeat_service.research import stats
from neurobeat_service.research.charts import BarPanel, Chart
from neurobeat_service.research.events import ZERO_FLOW
from neurobeat_service.research.output import Table, TableRow
from neurobeat_service.research.patient import TIME_COLUMNS, PatientData
from neurobeat_service.research.studies.inputs import StudyInput, StudyResult
from neurobeat_service.research.windows import (
    VOLATILE_U_PLUS_V,
    beat_share,
    is_volatile,
    non_overlapping,
    valid_windows,
    why_none_valid,
    windows_within,
)
from neurobeat_streaming.core.chunks import DAY_US
from neurobeat_streaming.core.window_fit import WindowFit
from neurobeat_streaming.readers.errors import format_count

_DAY_COLUMNS = ("day", "zero_flow", *TIME_COLUMNS, "windows", "valid", "volatile", "volatile_share")
_TEST_COLUMNS = ("share_before", "share_after", "n_before", "n_after", "p", "significant")
_LEGEND = {None: "", "before": "Before zero flow", "after": "After zero flow"}
_CRITERION = f"u + v ≥ {VOLATILE_U_PLUS_V}"


def compute(study_input: StudyInput) -> StudyResult:
    """Compute the volatile share of each day, and test for a change at the first mark of zero flow."""
    patient = study_input.patient
    windows = study_input.windows
    zero_flow_us = next((event.start_us for event in patient.events if event.kind == ZERO_FLOW), None)
    if zero_flow_us is None:
        days = _day_rows(patient, None, windows)
        tests = []
        zero_flow_note = "No zero flow is marked."
    else:
        before = windows_within(windows, end_us=zero_flow_us)
        after = windows_within(windows, start_us=zero_flow_us)
        days = _day_rows(patient, "before", before) + _day_rows(patient, "after", after)
        tests = stats.with_bonferroni([_test_change(valid_windows(before), valid_windows(after))])
        zero_flow_note = _describe_change(patient.format_time(zero_flow_us), tests[0])
    test_title = "Before and after zero flow. The test uses only windows that do not overlap"
    tables = [
        Table.from_rows("days", f"Valid windows with {_CRITERION}, in each 24 h from the start", _DAY_COLUMNS, days),
        Table.from_rows("tests", test_title, _TEST_COLUMNS, tests),
    ]
    valid = valid_windows(windows)
    if not valid:
        return StudyResult([why_none_valid(windows)], tables)
    overall = (
        f"Of {format_count(len(valid), 'valid window')}, {_volatile_share(valid):.0%} are volatile, with {_CRITERION}."
    )
    notes = [
        f"{overall} {zero_flow_note}",
        f"{study_input.windows_note} The share describes the heart rate. It is not a diagnosis.",
    ]
    return StudyResult(notes, tables, [_chart(days)] if days else [])


def _volatile_flags(windows: Sequence[WindowFit]) -> list[bool]:
    return [is_volatile(window.measures) for window in windows]


def _volatile_share(windows: Sequence[WindowFit]) -> float | None:
    return beat_share((window for window in windows if is_volatile(window.measures)), windows)


def _day_rows(patient: PatientData, side: str | None, windows: Sequence[WindowFit]) -> list[TableRow]:
    """Return a row for each day. A window belongs to the day in which it ends."""
    rows = []
    for day, group in groupby(windows, lambda window: (window.end_us - 1 - patient.start_us) // DAY_US):
        day_windows = list(group)
        valid = valid_windows(day_windows)
        start_us = max(day_windows[0].start_us, patient.start_us + day * DAY_US)
        row = {
            "day": day + 1,
            "zero_flow": side,
            **patient.time_cells(start_us, day_windows[-1].end_us),
            "windows": len(day_windows),
            "valid": len(valid),
            "volatile": sum(_volatile_flags(valid)),
            "volatile_share": _volatile_share(valid),
        }
        rows.append(row)
    return rows


def _test_change(before: list[WindowFit], after: list[WindowFit]) -> TableRow:
    test = stats.shift_test(_volatile_flags(non_overlapping(before)), _volatile_flags(non_overlapping(after)))
    return {"share_before": _volatile_share(before), "share_after": _volatile_share(after), **test}


def _describe_change(time: str, test: TableRow) -> str:
    empty_sides = [side for side in ("before", "after") if test[f"share_{side}"] is None]
    if empty_sides:
        return f"Zero flow is marked at {time}, but no valid window lies wholly {' or '.join(empty_sides)} it."
    shares = (
        f"Zero flow is marked at {time}. The share is {test['share_before']:.0%} before it and "
        f"{test['share_after']:.0%} after it."
    )
    if test["p"] is None:
        return f"{shares} A test needs {stats.MIN_WINDOWS} valid windows that do not overlap on each side."
    verdict = "significant" if test["significant"] else "not significant"
    return f"{shares} The difference is {verdict}, allowing for slow drift (p = {test['p']:.2g})."


def _chart(rows: list[TableRow]) -> Chart:
    days = sorted({row["day"] for row in rows})
    series: dict[str, list[float | None]] = {_LEGEND[row["zero_flow"]]: [None] * len(days) for row in rows}
    for row in rows:
        if row["valid"]:
            series[_LEGEND[row["zero_flow"]]][days.index(row["day"])] = 100 * row["volatile_share"]
    panel = BarPanel(
        title="Volatile windows",
        x_label="Day (24 h from the start)",
        y_label="% of valid windows",
        ticks=list(map(str, days)),
        y_range=(0, 100),
        series=series,
    )
    return Chart("shares", f"The share of valid windows with {_CRITERION} on each day.", [panel])
