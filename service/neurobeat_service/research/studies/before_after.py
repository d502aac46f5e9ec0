"""The windows on each side of one event, and what is worked out from them.

The 24 h before and after a craniectomy or any marked event: the chapter's Figure 7 and Table 3.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import median

from neurobeat_service.research import stats
from neurobeat_service.research.events import CRANIECTOMY, ZERO_FLOW, Event
from neurobeat_service.research.output import WHISKERS, Boxes, Chart, Row, Scatter, Spread, Table, shown
from neurobeat_service.research.patient import PatientData
from neurobeat_service.research.studies.inputs import Draft, Inquiry
from neurobeat_service.research.studies.model_quality import QUALITY, quality_rows
from neurobeat_service.research.windows import MODELS, separate, spread_of, valid, values_of, why_none_valid, within
from neurobeat_streaming.core.chunks import DAY_US
from neurobeat_streaming.core.window_fit import WindowFit
from neurobeat_streaming.readers.errors import counted

SIDES = ("before", "after")
MEASURES = {"tp": "TP", "lf_hf": "B", "lfn": "LFn", "hfn": "HFn", "d": "d", "u_plus_v": "u + v"}
# The chapter's Figure 7 keeps to windows in which both models are valid, but the comparator seldom is.
SETS = (("arfima", "valid"), ("ar", "valid"), ("arfima", "both_valid"), ("ar", "both_valid"))

_SKEWED = ("tp", "lf_hf")
_OF_ARFIMA_ALONE = ("d", "u_plus_v")


@dataclass(frozen=True)
class Sides:
    inquiry: Inquiry
    event: Event

    @cached_property
    def windows(self) -> dict[str, list[WindowFit]]:
        return {side: self._within(side, DAY_US) for side in SIDES}

    @cached_property
    def spreads(self) -> dict[tuple[str, str, str, str], Spread]:
        """By measure, model, set of windows and side."""
        found = {
            (measure, model, which, side): spread_of(_chosen(self.windows[side], which), MODELS[model] + measure)
            for measure in MEASURES
            for model, which in SETS
            for side in SIDES
            if (model, which) == SETS[0] or measure not in _OF_ARFIMA_ALONE
        }
        return {key: spread for key, spread in found.items() if spread}

    @cached_property
    def tests(self) -> list[Row]:
        pairs = [
            (model, name) for model in MODELS for name in MEASURES if model != "ar" or name not in _OF_ARFIMA_ALONE
        ]
        return stats.judged([self._test(model, measure) for model, measure in pairs])

    @cached_property
    def balances(self) -> dict[tuple[str, str], tuple[list[float], list[float]]]:
        """Mean ICP and B of the windows that do not overlap within 12 h, by model and side."""
        return {(model, side): self._balances(model, side) for model in MODELS for side in SIDES}

    @cached_property
    def correlations(self) -> list[Row]:
        pairs = self.balances.items()
        return stats.judged([{"model": m, "side": side, **stats.correlation(*pair)} for (m, side), pair in pairs])

    def _within(self, side: str, length_us: int) -> list[WindowFit]:
        start_us = self.event.start_us - length_us if side == "before" else self.event.end_us
        return within(self.inquiry.windows, start_us, start_us + length_us)

    def _test(self, model: str, measure: str) -> Row:
        name = MODELS[model] + measure
        values = {side: values_of(_tested(self.windows[side], name), name) for side in SIDES}
        medians = {f"median_{side}": median(some) if some else None for side, some in values.items()}
        evened = ([math.log1p(value) for value in some] if measure in _SKEWED else some for some in values.values())
        return {"model": model, "measure": measure, **medians, **stats.shift(*evened)}

    def _balances(self, model: str, side: str) -> tuple[list[float], list[float]]:
        name, subject = f"{MODELS[model]}lf_hf", self.inquiry.subject
        windows = _tested(self._within(side, DAY_US // 2), name)
        icp = [subject.mean("icp", window.start_us, window.end_us) for window in windows]
        pairs = [(x, y) for x, y in zip(icp, values_of(windows, name), strict=True) if x is not None]
        return [x for x, _ in pairs], [y for _, y in pairs]


def _chosen(windows: list[WindowFit], which: str) -> list[WindowFit]:
    return valid(windows, *MODELS) if which == "both_valid" else valid(windows)


def _tested(windows: list[WindowFit], measure: str) -> list[WindowFit]:
    return separate(window for window in valid(windows) if window.measures.get(measure) is not None)


MOST_UNASKED, MOST_EVENTS = 4, 20

_EVENTS = ("kind", "note", "time", "elapsed_s", "duration_s")
_SPREADS = ("measure", "model", "windows", "side", "count", "p5", "q1", "median", "q3", "p95")
_TESTS = ("model", "measure", "median_before", "median_after", "n_before", "n_after", *stats.VERDICT)
_CORRELATIONS = ("model", "side", "n", "rho", *stats.VERDICT)
_LEGEND = dict(zip(SETS, ("ARFIMA", "AR", "ARFIMA, both valid", "AR, both valid"), strict=True))
_TITLES = MEASURES | {"tp": "TP, total power", "lf_hf": "B, the balance LF/HF"}
_COMPARATOR = (
    "AR is shown on the same valid windows as ARFIMA, though its own residuals often fail the test of validity."
)
_METHOD = (
    "A window that holds the event counts on neither side. Tests take only windows that do not overlap, allow for slow"
    " drift, and are corrected so that chance gives an event a finding in at most 5% of cases, in each table."
    " A change at the time of an event need not be its effect."
)


def study(inquiry: Inquiry) -> Draft:
    subject = inquiry.subject
    events, left_out = _before_after_chosen(subject, inquiry.options.events)
    studied = dict(enumerate((Sides(inquiry, event) for event in events), 1))
    if not events:
        which = "No such event is marked." if subject.events else "No event is marked."
        return Draft([f"{which} Mark one on the bed, or give analyze --event craniectomy=TIME."], _tables(studied))
    notes = [f"{_named(number, sides)} {_finding(sides)}" for number, sides in studied.items()]
    if left_out:
        notes.append(f"Not studied: {counted(left_out, 'more event')}. Choose one on the bed, or with --event.")
    charts = [chart for number, sides in studied.items() for chart in _charts(number, sides)]
    return Draft([*notes, f"{inquiry.basis} {_COMPARATOR}", _METHOD] if charts else notes, _tables(studied), charts)


def _before_after_chosen(subject: PatientData, asked: Sequence[str]) -> tuple[list[Event], int]:
    """In time order, and how many there was no room for. Those with data on both sides come first."""

    def rank(event: Event) -> tuple[bool, ...]:
        return event.id not in asked, event.kind != CRANIECTOMY, not subject.surrounds(event), event.kind != ZERO_FLOW

    events = [event for event in subject.events if not asked or event.id in asked or event.kind in asked]
    kept = sorted(events, key=rank)[: MOST_EVENTS if asked else MOST_UNASKED]
    return sorted(kept, key=lambda event: (event.start_us, event.kind)), len(events) - len(kept)


def _tables(studied: dict[int, Sides]) -> list[Table]:
    def table(name: str, title: str, columns: Sequence[str], rows: Callable[[Sides], Iterable[Row]]) -> Table:
        numbered = ({"event": number} | row for number, sides in studied.items() for row in rows(sides))
        return Table.of(name, title, ("event", *columns), numbered)

    return [
        table("events", "The events studied", _EVENTS, _event_rows),
        table("tests", "Change across the event, on windows that do not overlap", _TESTS, lambda sides: sides.tests),
        table(
            "correlations",
            "Spearman's correlation of B with ICP, 12 h a side",
            _CORRELATIONS,
            lambda sides: sides.correlations,
        ),
        table("measures", "Percentiles over 24 h a side, as in the box plots", _SPREADS, _spread_rows),
        table("models", "How well each model fits, 24 h a side", ("side", *QUALITY), _quality_rows),
    ]


def _event_rows(sides: Sides) -> list[Row]:
    return [vars(sides.event) | sides.inquiry.subject.span(sides.event.start_us, sides.event.end_us)]


def _spread_rows(sides: Sides) -> list[Row]:
    cells = ((*key, box.count, box.low, box.q1, box.median, box.q3, box.high) for key, box in sides.spreads.items())
    return [dict(zip(_SPREADS, row, strict=True)) for row in cells]


def _quality_rows(sides: Sides) -> list[Row]:
    return [{"side": side} | row for side, windows in sides.windows.items() for row in quality_rows(windows)]


def _named(number: int, sides: Sides) -> str:
    return (
        f"Event {number}, {sides.event.kind.replace('_', ' ')} at {sides.inquiry.subject.spoken(sides.event.start_us)}."
    )


def _finding(sides: Sides) -> str:
    if not valid(sides.inquiry.windows):
        return why_none_valid(sides.inquiry.windows)
    if empty := [side for side, windows in sides.windows.items() if not valid(windows)]:
        return f"No valid window lies wholly in the 24 h {' or '.join(empty)} it, so there is nothing to compare."
    return f"{_changes(sides.tests)} {_correlations(sides)}"


def _changes(tests: list[Row]) -> str:
    if all(test["p"] is None for test in tests):
        needed = f"A test needs {stats.FEWEST_WINDOWS} valid windows that do not overlap on each side"
        return f"{needed}; there are {tests[0]['n_before']} before and {tests[0]['n_after']} after."
    if changes := [_change(test) for test in tests if test["significant"]]:
        return f"These medians changed beyond chance and slow drift: {'; '.join(changes)}."
    return "No change goes beyond chance and slow drift."


def _change(test: Row) -> str:
    name = MEASURES[test["measure"]] + " by AR" * (test["model"] == "ar")
    return f"{name} from {shown(test['median_before'], 3)} to {shown(test['median_after'], 3)}"


def _correlations(sides: Sides) -> str:
    verdicts = {True: "beyond chance", False: "within chance", None: "too few to test"}
    found = [
        f"{row['rho']:.2f} {row['side']} ({row['n']} windows, {verdicts[row['significant']]})"
        for row in sides.correlations
        if row["model"] == "arfima" and row["rho"] is not None
    ]
    if not any(icp for icp, _ in sides.balances.values()):
        return "No window has both ICP and B, to correlate."
    if not found:
        return f"Correlating B with ICP needs {stats.FEWEST_WINDOWS} separate windows with ICP, in which both vary."
    return f"The correlation of B with ICP is {' and '.join(found)}."


def _charts(number: int, sides: Sides) -> list[Chart]:
    charts, name = [], _named(number, sides)
    if sides.spreads:
        title = f"{name} The 24 h before and after. {WHISKERS}"
        charts.append(Chart(f"boxes_{number}", title, [_boxes(sides, measure) for measure in MEASURES], columns=3))
    if any(icp for icp, _ in sides.balances.values()):
        title = f"{name} B against mean ICP in the 12 h before and after. A dot is a window, and none overlap."
        charts.append(Chart(f"balance_{number}", title, [_scatter(sides, model) for model in MODELS]))
    return charts


def _boxes(sides: Sides, measure: str) -> Boxes:
    boxes = {name: [sides.spreads.get((measure, *key, side)) for side in SIDES] for key, name in _LEGEND.items()}
    # Windows in which both are valid get their boxes only where they allow a comparison.
    series = {name: pair for name, pair in boxes.items() if (any if name.lower() in MODELS else _enough)(pair)}
    is_power, ticks = measure == "tp", [side.title() for side in SIDES]
    return Boxes(title=_TITLES[measure], y_label="ms²" * is_power, log_y=is_power, ticks=ticks, series=series)


def _enough(boxes: Iterable[Spread | None]) -> bool:
    return all(box and box.count >= stats.FEWEST_WINDOWS for box in boxes)


def _scatter(sides: Sides, model: str) -> Scatter:
    series = {side.title(): sides.balances[model, side] for side in SIDES}
    return Scatter(title=model.upper(), x_label="ICP, mmHg", y_label="B", series=series)
