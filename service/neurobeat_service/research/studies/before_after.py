"""The before-and-after study: HRV in the 24 h on each side of a craniectomy or any other marked event.

It follows Figure 7 and Table 3 of Almeida et al. (2017). As in that paper, B is the balance LF/HF.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import median

from neurobeat_service.research import stats
from neurobeat_service.research.charts import BOX_PLOT_KEY, BoxPanel, BoxStats, Chart, ScatterPanel
from neurobeat_service.research.events import CRANIECTOMY, ZERO_FLOW, MarkedEvent
from neurobeat_service.research.output import Table, TableRow, format_significant
from neurobeat_service.research.patient import TIME_COLUMNS, PatientData
from neurobeat_service.research.studies.inputs import StudyInput, StudyResult
from neurobeat_service.research.studies.model_quality import QUALITY_COLUMNS, quality_rows
from neurobeat_service.research.windows import (
    MODEL_PREFIXES,
    measure_box,
    measure_values,
    non_overlapping,
    valid_windows,
    why_none_valid,
    windows_within,
)
from neurobeat_streaming.core.chunks import DAY_US
from neurobeat_streaming.core.window_fit import WindowFit
from neurobeat_streaming.readers.errors import format_count

SIDES = ("before", "after")
# The measures that are compared, with their labels.
COMPARED_MEASURES = {"tp": "TP", "lf_hf": "B", "lfn": "LFn", "hfn": "HFn", "d": "d", "u_plus_v": "u + v"}

_SKEWED_MEASURES = ("tp", "lf_hf")  # These are tested on a log scale.
_ARFIMA_ONLY_MEASURES = ("d", "u_plus_v")
_PANEL_TITLES = COMPARED_MEASURES | {"tp": "TP, total power", "lf_hf": "B, the balance LF/HF"}
# The series of the box plots, by model and selection of windows, with their legends. Figure 7 of the paper uses only
# windows in which both models are valid, but the AR comparator seldom is.
_BOX_SERIES = {
    ("arfima", "valid"): "ARFIMA",
    ("ar", "valid"): "AR",
    ("arfima", "both_valid"): "ARFIMA, both valid",
    ("ar", "both_valid"): "AR, both valid",
}

_MAX_DEFAULT_EVENTS = 4
_MAX_REQUESTED_EVENTS = 20

_EVENT_COLUMNS = ("kind", "note", *TIME_COLUMNS)
_BOX_COLUMNS = ("measure", "model", "windows", "side", "count", "p5", "q1", "median", "q3", "p95")
_TEST_COLUMNS = (
    "model",
    "measure",
    "median_before",
    "median_after",
    "n_before",
    "n_after",
    *stats.SIGNIFICANCE_COLUMNS,
)
_CORRELATION_COLUMNS = ("model", "side", "n", "rho", *stats.SIGNIFICANCE_COLUMNS)

_COMPARATOR_NOTE = (
    "The AR model is shown for the windows in which ARFIMA is valid, although AR itself often fails the validity test."
)
_METHOD_NOTE = (
    "A window that contains the event counts on neither side. The tests use only windows that do not overlap, and they "
    "allow for slow drift. The p-values are corrected so that, for each event and each table, the risk of any false "
    "finding is at most 5%. A change at the time of an event was not necessarily caused by it."
)


@dataclass(frozen=True)
class _EventComparison:
    """The windows on each side of one event, and the statistics that compare them."""

    study_input: StudyInput
    event: MarkedEvent
    number: int

    @property
    def heading(self) -> str:
        """The words that name the event in a note or a caption."""
        time = self.study_input.patient.format_time(self.event.start_us)
        return f"Event {self.number}, {self.event.kind.replace('_', ' ')} at {time}."

    @cached_property
    def windows(self) -> dict[str, list[WindowFit]]:
        """The windows of the 24 h on each side."""
        return {side: self._windows_beside(side, DAY_US) for side in SIDES}

    @cached_property
    def boxes(self) -> dict[tuple[str, str, str, str], BoxStats]:
        """The percentiles, by measure, model, selection of windows and side."""
        boxes = {}
        for measure in COMPARED_MEASURES:
            series = [("arfima", "valid")] if measure in _ARFIMA_ONLY_MEASURES else list(_BOX_SERIES)
            for model, selection in series:
                valid_models = MODEL_PREFIXES if selection == "both_valid" else ()
                for side in SIDES:
                    windows = valid_windows(self.windows[side], *valid_models)
                    if box := measure_box(windows, MODEL_PREFIXES[model] + measure):
                        boxes[measure, model, selection, side] = box
        return boxes

    @cached_property
    def tests(self) -> list[TableRow]:
        """A test for a change in each measure of each model."""
        tests = [
            self._test_change(model, measure)
            for model in MODEL_PREFIXES
            for measure in COMPARED_MEASURES
            if model == "arfima" or measure not in _ARFIMA_ONLY_MEASURES
        ]
        return stats.with_bonferroni(tests)

    @cached_property
    def icp_and_balance(self) -> dict[tuple[str, str], tuple[list[float], list[float]]]:
        """The mean ICP and B of the windows within 12 h that do not overlap, by model and side."""
        return {(model, side): self._icp_and_balance(model, side) for model in MODEL_PREFIXES for side in SIDES}

    @property
    def has_icp(self) -> bool:
        """Whether any window has both ICP and B."""
        return any(icp for icp, _ in self.icp_and_balance.values())

    @cached_property
    def correlations(self) -> list[TableRow]:
        """The correlation of B with ICP, for each model and side."""
        tests = [
            {"model": model, "side": side, **stats.spearman_test(icp, balance)}
            for (model, side), (icp, balance) in self.icp_and_balance.items()
        ]
        return stats.with_bonferroni(tests)

    def _windows_beside(self, side: str, length_us: int) -> list[WindowFit]:
        start_us = self.event.start_us - length_us if side == "before" else self.event.end_us
        return windows_within(self.study_input.windows, start_us, start_us + length_us)

    def _test_change(self, model: str, measure: str) -> TableRow:
        name = MODEL_PREFIXES[model] + measure
        row: TableRow = {"model": model, "measure": measure}
        samples = []
        for side in SIDES:
            values = measure_values(_testable_windows(self.windows[side], name), name)
            row[f"median_{side}"] = median(values) if values else None
            samples.append([math.log1p(value) for value in values] if measure in _SKEWED_MEASURES else values)
        return row | stats.shift_test(*samples)

    def _icp_and_balance(self, model: str, side: str) -> tuple[list[float], list[float]]:
        name = f"{MODEL_PREFIXES[model]}lf_hf"
        windows = _testable_windows(self._windows_beside(side, DAY_US // 2), name)
        icp_means = []
        balances = []
        for window, balance in zip(windows, measure_values(windows, name), strict=True):
            icp = self.study_input.patient.mean("icp", window.start_us, window.end_us)
            if icp is not None:
                icp_means.append(icp)
                balances.append(balance)
        return icp_means, balances


def compute(study_input: StudyInput) -> StudyResult:
    """Compare the two sides of each selected event."""
    patient = study_input.patient
    events, omitted = _select_events(patient, study_input.options.events)
    comparisons = [_EventComparison(study_input, event, number) for number, event in enumerate(events, 1)]
    tables = _tables(comparisons)
    if not events:
        problem = "No such event is marked." if patient.events else "No event is marked."
        return StudyResult([f"{problem} Mark one on the bed, or run analyze with --event craniectomy=TIME."], tables)
    notes = [f"{comparison.heading} {_describe_event(comparison)}" for comparison in comparisons]
    if omitted:
        notes.append(f"Not studied: {format_count(omitted, 'more event')}. Choose one on the bed, or with --event.")
    charts = [chart for comparison in comparisons for chart in _charts(comparison)]
    if charts:
        notes += [f"{study_input.windows_note} {_COMPARATOR_NOTE}", _METHOD_NOTE]
    return StudyResult(notes, tables, charts)


def _select_events(patient: PatientData, requested: Sequence[str]) -> tuple[list[MarkedEvent], int]:
    """Return the events to study in time order, and the number that are over the limit."""

    def priority(event: MarkedEvent) -> tuple[bool, ...]:
        return (
            event.id in requested,
            event.kind == CRANIECTOMY,
            patient.surrounds(event),
            event.kind == ZERO_FLOW,
        )

    events = [event for event in patient.events if not requested or event.id in requested or event.kind in requested]
    limit = _MAX_REQUESTED_EVENTS if requested else _MAX_DEFAULT_EVENTS
    selected = sorted(events, key=priority, reverse=True)[:limit]
    return sorted(selected, key=lambda event: (event.start_us, event.kind)), len(events) - len(selected)


def _testable_windows(windows: list[WindowFit], measure: str) -> list[WindowFit]:
    """Select valid windows that have the measure and do not overlap."""
    return non_overlapping(window for window in valid_windows(windows) if window.measures.get(measure) is not None)


def _tables(comparisons: list[_EventComparison]) -> list[Table]:
    def table(
        name: str, title: str, columns: Sequence[str], make_rows: Callable[[_EventComparison], Iterable[TableRow]]
    ) -> Table:
        rows = ({"event": comparison.number} | row for comparison in comparisons for row in make_rows(comparison))
        return Table.from_rows(name, title, ("event", *columns), rows)

    return [
        table("events", "The events studied", _EVENT_COLUMNS, _event_rows),
        table(
            "tests",
            "Tests for a change at the event, on windows that do not overlap",
            _TEST_COLUMNS,
            lambda comparison: comparison.tests,
        ),
        table(
            "correlations",
            "Spearman's correlation of B (LF/HF) with ICP, in the 12 h on each side",
            _CORRELATION_COLUMNS,
            lambda comparison: comparison.correlations,
        ),
        table("measures", "Percentiles in the 24 h on each side, as in the box plots", _BOX_COLUMNS, _box_rows),
        table("models", "How well each model fits in the 24 h on each side", ("side", *QUALITY_COLUMNS), _quality_rows),
    ]


def _event_rows(comparison: _EventComparison) -> list[TableRow]:
    event = comparison.event
    return [vars(event) | comparison.study_input.patient.time_cells(event.start_us, event.end_us)]


def _box_rows(comparison: _EventComparison) -> list[TableRow]:
    return [
        {"measure": measure, "model": model, "windows": selection, "side": side} | vars(box)
        for (measure, model, selection, side), box in comparison.boxes.items()
    ]


def _quality_rows(comparison: _EventComparison) -> list[TableRow]:
    return [{"side": side} | row for side, windows in comparison.windows.items() for row in quality_rows(windows)]


def _describe_event(comparison: _EventComparison) -> str:
    if not valid_windows(comparison.study_input.windows):
        return why_none_valid(comparison.study_input.windows)
    empty_sides = [side for side, windows in comparison.windows.items() if not valid_windows(windows)]
    if empty_sides:
        return f"No valid window lies wholly in the 24 h {' or '.join(empty_sides)} it, so there is nothing to compare."
    return f"{_describe_changes(comparison.tests)} {_describe_correlations(comparison)}"


def _describe_changes(tests: list[TableRow]) -> str:
    if all(test["p"] is None for test in tests):
        return (
            f"A test needs {stats.MIN_WINDOWS} valid windows that do not overlap on each side. "
            f"There are {tests[0]['n_before']} before and {tests[0]['n_after']} after."
        )
    changes = [_describe_change(test) for test in tests if test["significant"]]
    if changes:
        return f"These medians changed significantly, allowing for slow drift: {'; '.join(changes)}."
    return "No change is significant, allowing for slow drift."


def _describe_change(test: TableRow) -> str:
    label = COMPARED_MEASURES[test["measure"]]
    if test["model"] == "ar":
        label += " by AR"
    before = format_significant(test["median_before"], 3)
    after = format_significant(test["median_after"], 3)
    return f"{label} from {before} to {after}"


def _describe_correlations(comparison: _EventComparison) -> str:
    if not comparison.has_icp:
        return "No window has both ICP and B (LF/HF), so they cannot be correlated."
    verdicts = {True: "significant", False: "not significant", None: "too few to test"}
    correlations = [
        f"{row['rho']:.2f} {row['side']} ({row['n']} windows, {verdicts[row['significant']]})"
        for row in comparison.correlations
        if row["model"] == "arfima" and row["rho"] is not None
    ]
    if not correlations:
        return (
            f"A correlation of B (LF/HF) with ICP needs {stats.MIN_WINDOWS} windows that have ICP and do not overlap. "
            "Both values must vary."
        )
    return f"The correlation of B (LF/HF) with ICP is {' and '.join(correlations)}."


def _charts(comparison: _EventComparison) -> list[Chart]:
    charts = []
    if comparison.boxes:
        title = f"{comparison.heading} The 24 h before and after. {BOX_PLOT_KEY}"
        box_panels = [_box_panel(comparison, measure) for measure in COMPARED_MEASURES]
        charts.append(Chart(f"boxes_{comparison.number}", title, box_panels, columns=3))
    if comparison.has_icp:
        title = (
            f"{comparison.heading} B (LF/HF) against mean ICP in the 12 h before and after. "
            "Each dot is a window, and the windows do not overlap."
        )
        scatter_panels = [_scatter_panel(comparison, model) for model in MODEL_PREFIXES]
        charts.append(Chart(f"balance_{comparison.number}", title, scatter_panels))
    return charts


def _box_panel(comparison: _EventComparison, measure: str) -> BoxPanel:
    series = {}
    for (model, selection), legend in _BOX_SERIES.items():
        boxes = [comparison.boxes.get((measure, model, selection, side)) for side in SIDES]
        # The windows in which both models are valid are drawn only if there are enough to compare the sides.
        is_comparable = all(box and box.count >= stats.MIN_WINDOWS for box in boxes)
        if is_comparable or (selection == "valid" and any(boxes)):
            series[legend] = boxes
    is_power = measure == "tp"
    return BoxPanel(
        title=_PANEL_TITLES[measure],
        y_label="ms²" if is_power else "",
        log_y=is_power,
        ticks=[side.title() for side in SIDES],
        series=series,
    )


def _scatter_panel(comparison: _EventComparison, model: str) -> ScatterPanel:
    series = {side.title(): comparison.icp_and_balance[model, side] for side in SIDES}
    return ScatterPanel(title=model.upper(), x_label="ICP, mmHg", y_label="B", series=series)
