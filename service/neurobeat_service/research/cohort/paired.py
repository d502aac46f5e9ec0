"""Paired comparisons across a cohort, in which each person is their own control.

They cover the first plateau wave (the tests of Luís et al. (2015), and Table 2 of Almeida et al. (2017)), the time
before and after an event (Figures 7 and 8 of that paper), and ARFIMA against AR (its Table 1).
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, combinations
from typing import Unpack

import numpy as np

from neurobeat_service.research import stats
from neurobeat_service.research.batch.runner import JobResult, ReportSection
from neurobeat_service.research.charts import Chart, LinePanel, PanelOptions, ScatterPanel
from neurobeat_service.research.cohort.people import Person
from neurobeat_service.research.events import ZERO_FLOW
from neurobeat_service.research.options import STUDY_TITLES
from neurobeat_service.research.output import Cell, Table, TableRow, format_number, format_p, format_people
from neurobeat_service.research.studies.before_after import COMPARED_MEASURES, SIDES
from neurobeat_service.research.studies.model_quality import QUALITY_COLUMNS, quality_rows
from neurobeat_service.research.studies.plateau_waves import (
    FIT_MEASURES,
    PERIOD_CHANNELS,
    PERIOD_MEASURES,
    PERIOD_PANELS,
    TESTED_MEASURES,
    WAVE_PERIODS,
    period_panel_options,
)
from neurobeat_service.research.windows import MODEL_PREFIXES
from neurobeat_streaming.core.chunks import Floats

# The rows of one plateau wave for each person.
_WaveRows = list[list[TableRow]]
# For one kind of event: a row for each person, by model and measure.
_EventRows = dict[tuple[str, str], list[TableRow]]

_MAX_DRAWN_PEOPLE = 30
_MAX_REPORTED_KINDS = 4

_PHASES = ("baseline", "wave", "after")
_PHASE_PAIRS = list(combinations(range(len(_PHASES)), 2))
_BRAIN_MEASURES = tuple(name for name in PERIOD_CHANNELS if name != "hr")
_HEART_MEASURES = ("hr", *PERIOD_MEASURES)
_REPORTED_WAVE_MEASURES = ("abp", "amp", "hr", "rmssd_ms", *PERIOD_PANELS)
_WAVE_COLUMNS = ("person", "group", "file", "wave", "phase", "matched", "elapsed_s", "duration_s", "beats", "reason")
_WAVE_TEST_COLUMNS = (
    "measure",
    "test",
    "phases",
    "people",
    *(f"median_{phase}" for phase in _PHASES),
    "statistic",
    "p",
    "p_bonferroni",
    "q",
    "effect_size",
    "note",
)
_WAVES_METHOD_NOTE = (
    "For each person, the first wave that was recorded from its start to its end is used. It has three phases: the "
    "median of the six 5 min periods before it, the wave itself, and the median of the twelve periods after it. HRV "
    "depends on the length of the series, so the wave's HRV is measured in its middle 5 min, and its two fits are cut "
    "to the same number of beats. Friedman's test compares the three phases, and its effect size is Kendall's W. q is "
    "its p-value corrected for the number of measures, separately for the heart's measures and for the others. The "
    "Wilcoxon tests of pairs of phases have the Bonferroni correction, so they need 7 people to reach p < 0.05."
)

_EVENT_MEASURE_LABELS = COMPARED_MEASURES | {
    "icp_correlation": "Correlation of B with ICP",
    "share_volatile": "Volatile share",
}
_EVENT_COLUMNS = ("person", "group", "kind", "elapsed_s", "model", "measure", *SIDES)
_EVENT_TEST_COLUMNS = (
    "kind",
    "model",
    "measure",
    "people",
    "median_before",
    "median_after",
    "statistic",
    "p",
    "q",
    "effect_size",
    "note",
)
_DAY_COLUMNS = ("person", "group", "file", "day", "zero_flow", "windows", "valid", "volatile", "volatile_share")
_EVENTS_METHOD_NOTE = (
    "For each person, the first event of each kind is used. Each side of it gives the median of the valid segments in "
    "24 h, and Spearman's correlation of the balance B (LF/HF) with ICP in 12 h. The sides are compared by Wilcoxon's "
    "test, which needs 6 people to reach p < 0.05. q is its p-value corrected for the number of measures. The effect "
    "size is 1 if the value rose in everyone, and -1 if it fell in everyone."
)

_QUALITY_LABELS = {
    "valid_share": "Valid share",
    "median_order": "Median order",
    "share_over_30": "Share of orders over 30",
}
_QUALITY_METHOD_NOTE = (
    "A fit is valid if its residuals are uncorrelated. Even the correct model fails this test in "
    f"{stats.ALPHA:.0%} of segments. The two models are compared by Wilcoxon's test, with the Bonferroni correction."
)


def waves_section(people: Sequence[Person]) -> ReportSection:
    """Build the report's section on each person's first plateau wave."""
    title = STUDY_TITLES["plateau_waves"]
    fits = _first_wave_rows(people, "wave_fits")
    periods = _first_wave_rows(people, "wave_periods")
    tests = _test_wave_periods(periods) + _test_wave_fits(fits)
    fit_columns = [*_WAVE_COLUMNS, "short", "valid", *FIT_MEASURES]
    period_columns = [*_WAVE_COLUMNS, "period", *_BRAIN_MEASURES, *_HEART_MEASURES]
    tables = [
        Table.from_rows("wave_fits", "The fits", fit_columns, chain.from_iterable(fits)),
        Table.from_rows("wave_periods", "The periods", period_columns, chain.from_iterable(periods)),
        Table.from_rows("wave_tests", "The tests", _WAVE_TEST_COLUMNS, tests),
    ]
    if not periods:
        return ReportSection(title, ["Nobody has a plateau wave that was recorded from its start to its end."], tables)
    count = f"{format_people(len(periods))} had a plateau wave."
    if len(periods) < stats.MIN_PEOPLE:
        count += f" {stats.TOO_FEW_PEOPLE}."
    friedman_tests = [test for test in tests if test["test"] == "Friedman"]
    return ReportSection(
        title,
        notes=[count, _WAVES_METHOD_NOTE],
        tables=tables,
        summary_tables=[_wave_periods_summary(tests), _wave_fits_summary(tests)],
        charts=[_wave_periods_chart(periods), _wave_fits_chart(fits)],
        findings=[stats.describe_differences(friedman_tests, "across the first plateau wave")],
    )


def events_section(people: Sequence[Person]) -> ReportSection:
    """Build the report's section on the time before and after each kind of event."""
    title = STUDY_TITLES["before_after"]
    rows = [person.id_cells | row for person in people for row in _first_event_rows(person)]
    by_kind: dict[str, _EventRows] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        by_kind[row["kind"]][row["model"], row["measure"]].append(row)
    tests = {kind: _test_event(kind, event_rows) for kind, event_rows in by_kind.items()}
    days = [
        person.id_cells | {"file": outcome.entry.file} | day
        for person in people
        for outcome in person.recordings
        for day in outcome.result["daily_volatility"]["days"]
    ]
    tables = [
        Table.from_rows("events", "Each person's events", _EVENT_COLUMNS, rows),
        Table.from_rows("event_tests", "The tests", _EVENT_TEST_COLUMNS, chain.from_iterable(tests.values())),
        Table.from_rows("daily_volatility", "Each person's days", _DAY_COLUMNS, days),
    ]
    if not by_kind:
        note = "No event lies inside a recording. List events in the column events of the manifest."
        return ReportSection(title, [note], tables)
    people_counts = {kind: max(map(len, event_rows.values())) for kind, event_rows in by_kind.items()}
    commonest = sorted(by_kind, key=lambda kind: -people_counts[kind])[:_MAX_REPORTED_KINDS]
    notes = [_EVENTS_METHOD_NOTE]
    if len(by_kind) > len(commonest):
        notes.append("Only the most common kinds of event are shown here. event_tests.csv has all of them.")
    return ReportSection(
        title,
        notes=notes,
        tables=tables,
        summary_tables=[_event_summary(kind, tests[kind]) for kind in commonest],
        charts=[_event_chart(kind, by_kind[kind]) for kind in commonest] + _zero_flow_charts(days),
        findings=[_describe_event(kind, tests[kind]) for kind in commonest],
    )


def quality_section(people: Sequence[Person]) -> ReportSection:
    """Build the report's section that compares how well ARFIMA and AR fit each person."""
    by_person = [
        [person.id_cells | row for row in quality_rows(person.segments)] for person in people if person.segments
    ]
    columns = ["person", "group", *QUALITY_COLUMNS]
    table = Table.from_rows("model_quality", "Each person", columns, chain.from_iterable(by_person))
    rows: list[list[Cell]] = []
    for name, label in _QUALITY_LABELS.items():
        pairs = _to_matrix([[row[name] for row in model_rows] for model_rows in by_person], 2)
        test = _paired_test(pairs, list(MODEL_PREFIXES), len(_QUALITY_LABELS))
        medians = [format_number(test[f"median_{model}"]) for model in MODEL_PREFIXES]
        rows.append([label, test["people"], *medians, format_p(test["p_bonferroni"]), test["note"]])
    summary_columns = ["Measure", "People", "ARFIMA", "AR", "p, corrected", "Note"]
    summary = Table("quality", "Medians across people", summary_columns, rows)
    return ReportSection(STUDY_TITLES["model_quality"], [_QUALITY_METHOD_NOTE], [table], [summary])


def _to_matrix(rows: Sequence[Sequence[float | None]], width: int) -> Floats:
    """Convert rows to an array with NaN for None. It has `width` columns even if there are no rows."""
    return np.array(rows, np.float64).reshape(-1, width)


def _median_cells(values: Floats, column_names: Sequence[str]) -> TableRow:
    return {f"median_{name}": stats.finite_median(column) for name, column in zip(column_names, values.T, strict=True)}


def _paired_test(pairs: Floats, column_names: Sequence[str], family_size: int = 1) -> TableRow:
    """Run Wilcoxon's test on the people who have both values, with a Bonferroni correction for `family_size` tests."""
    complete = stats.complete_cases(pairs)
    test = stats.wilcoxon(complete, family_size)
    return {
        "people": len(complete),
        **_median_cells(complete, column_names),
        **test.cells,
        "p_bonferroni": stats.bonferroni(test.p, family_size),
    }


def _people_panel(values: Floats, ticks: Sequence[str], **options: Unpack[PanelOptions]) -> LinePanel:
    """Plot the median of all people at each tick, over a grey line for each of the first people."""
    x = np.arange(len(ticks))
    medians = np.array([stats.finite_median(column) for column in values.T], np.float64)
    background = [(x, row) for row in values[:_MAX_DRAWN_PEOPLE]]
    drawn = "each person" if len(values) <= _MAX_DRAWN_PEOPLE else f"the first {_MAX_DRAWN_PEOPLE} people"
    return LinePanel(ticks=ticks, series={f"Median; in grey, {drawn}": (x, medians)}, background=background, **options)


# Plateau waves


def _first_wave_rows(people: Sequence[Person], key: str) -> _WaveRows:
    """Collect the rows under `key` from each person's first recording that has a complete wave."""
    waves = []
    for person in people:
        first = next((outcome for outcome in person.recordings if outcome.result[key]), None)
        if first:
            waves.append([person.id_cells | {"file": first.entry.file} | row for row in first.result[key]])
    return waves


def _test_wave_periods(periods: _WaveRows) -> list[TableRow]:
    """Test each measure that has values. Its Friedman test is followed by a Wilcoxon test of each pair of phases."""
    rows = []
    # The two families are corrected separately. The pressures differ by the very definition of a wave, and their small
    # p-values would make it easier for the heart's measures to pass.
    for family in (_BRAIN_MEASURES, _HEART_MEASURES):
        medians = {measure: _phase_medians(periods, measure) for measure in family}
        tests = [_friedman_row(measure, values) for measure, values in medians.items() if np.isfinite(values).any()]
        for test in stats.with_q_values(tests):
            measure = test["measure"]
            rows.append(test)
            for pair in _PHASE_PAIRS:
                phases = [_PHASES[index] for index in pair]
                rows.append(_wilcoxon_row(measure, medians[measure][:, pair], phases, len(_PHASE_PAIRS)))
    return rows


def _test_wave_fits(fits: _WaveRows) -> list[TableRow]:
    if not fits:
        return []
    return [
        _wilcoxon_row(measure, _matched_fit_values(fits, measure), ("wave", "after"), len(TESTED_MEASURES))
        for measure in TESTED_MEASURES
    ]


def _phase_medians(periods: _WaveRows, measure: str) -> Floats:
    """Return a row for each person, with the median of the matched periods in each of `_PHASES`."""

    def phase_median(rows: list[TableRow], phase: str) -> float | None:
        values = [row[measure] for row in rows if row["phase"] == phase and row["matched"]]
        return stats.finite_median(np.array(values, float))

    return _to_matrix([[phase_median(rows, phase) for phase in _PHASES] for rows in periods], len(_PHASES))


def _matched_fit_values(fits: _WaveRows, measure: str) -> Floats:
    """Return a row for each person, with the values during and after the wave. An invalid fit gives NaN."""
    return _to_matrix([[row[measure] if row["valid"] else None for row in rows if row["matched"]] for rows in fits], 2)


def _friedman_row(measure: str, values: Floats) -> TableRow:
    complete = stats.complete_cases(values)
    row = {"measure": measure, "test": "Friedman", "phases": ", ".join(_PHASES), "people": len(complete)}
    return row | _median_cells(complete, _PHASES) | stats.friedman(complete).cells


def _wilcoxon_row(measure: str, pairs: Floats, phases: Sequence[str], family_size: int) -> TableRow:
    row = {"measure": measure, "test": "Wilcoxon", "phases": ", ".join(phases)}
    return row | _paired_test(pairs, phases, family_size)


def _wave_periods_summary(tests: list[TableRow]) -> Table:
    rows: list[list[Cell]] = []
    for index, test in enumerate(tests):
        if test["test"] == "Friedman" and test["measure"] in _REPORTED_WAVE_MEASURES:
            pair_tests = tests[index + 1 : index + 1 + len(_PHASE_PAIRS)]
            medians = [format_number(test[f"median_{phase}"]) for phase in _PHASES]
            friedman = [format_p(test["p"]) or "no test", format_p(test["q"]), format_number(test["effect_size"])]
            pair_p_values = [format_p(pair_test["p_bonferroni"]) for pair_test in pair_tests]
            rows.append([test["measure"], test["people"], *medians, *friedman, *pair_p_values])
    pair_columns = [f"p, {first[0]} to {second[0]}" for first, second in combinations(_PHASES, 2)]
    columns = ["Measure", "People", "Baseline", "Wave", "After", "Friedman p", "q", "W", *pair_columns]
    title = "Medians across people at baseline (b), in the wave (w) and after it (a), with the tests"
    return Table("periods", title, columns, rows)


def _wave_fits_summary(tests: list[TableRow]) -> Table:
    rows: list[list[Cell]] = [
        [
            TESTED_MEASURES[test["measure"]],
            test["people"],
            format_number(test["median_wave"]),
            format_number(test["median_after"]),
            format_p(test["p_bonferroni"]),
            test["note"],
        ]
        for test in tests
        if test["measure"] in TESTED_MEASURES
    ]
    title = "The fits during and after the wave, with equal numbers of beats, for the people with two valid fits"
    return Table("fits", title, ["Measure", "People", "During", "After", "p, corrected", "Note"], rows)


def _wave_periods_chart(periods: _WaveRows) -> Chart:
    count = len(WAVE_PERIODS)  # The extra row for the middle of the wave comes after these, and is not drawn.
    panels = []
    for measure in PERIOD_PANELS:
        values = _to_matrix([[row[measure] for row in rows[:count]] for rows in periods], count)
        if np.isfinite(values).any():
            panels.append(_people_panel(values, WAVE_PERIODS, **period_panel_options(measure)))
    title = "Periods of 5 min: b1 to b6 come before the wave, which is shaded, and a1 to a12 come after it."
    return Chart("periods", title, panels)


def _wave_fits_chart(fits: _WaveRows) -> Chart:
    panels = [
        _people_panel(_matched_fit_values(fits, measure), ("During", "After"), title=label)
        for measure, label in TESTED_MEASURES.items()
    ]
    return Chart("fits", "The valid fits during and after each person's first wave.", panels)


# Events


def _first_event_rows(person: Person) -> Iterator[TableRow]:
    """Yield a row for each model and measure, for the person's first event of each kind."""
    seen_kinds = set[str]()
    for result in person.results:
        for event in result["before_after"]["events"]:
            if event["kind"] not in seen_kinds:
                seen_kinds.add(event["kind"])
                yield from (event | row for row in _before_after_values(result, event))


def _before_after_values(result: JobResult, event: TableRow) -> Iterator[TableRow]:
    """Yield the values before and after one event, from the tables of the studies of its recording."""
    tables = result["before_after"]
    tests = [row for row in tables["tests"] if row["event"] == event["event"]]
    correlations = [row for row in tables["correlations"] if row["event"] == event["event"]]
    for test in tests:
        yield {"model": test["model"], "measure": test["measure"], **{side: test[f"median_{side}"] for side in SIDES}}
    for model in dict.fromkeys(row["model"] for row in correlations):
        rho_by_side = {row["side"]: row["rho"] for row in correlations if row["model"] == model}
        yield {"model": model, "measure": "icp_correlation", **rho_by_side}
    if event["kind"] == ZERO_FLOW:
        for test in result["daily_volatility"]["tests"]:
            yield {"model": "arfima", "measure": "share_volatile", **{side: test[f"share_{side}"] for side in SIDES}}


def _before_after_pairs(rows: list[TableRow]) -> Floats:
    return _to_matrix([[row[side] for side in SIDES] for row in rows], len(SIDES))


def _test_event(kind: str, event_rows: _EventRows) -> list[TableRow]:
    tests = [
        {"kind": kind, "model": model, "measure": measure} | _paired_test(_before_after_pairs(rows), SIDES)
        for (model, measure), rows in event_rows.items()
    ]
    return stats.with_q_values(tests)


def _event_measure_label(model: str, measure: str) -> str:
    label = _EVENT_MEASURE_LABELS[measure]
    return f"{label}, by AR" if model == "ar" else label


def _describe_event(kind: str, tests: list[TableRow]) -> str:
    prefixed = [test | {"measure": MODEL_PREFIXES[test["model"]] + test["measure"]} for test in tests]
    return stats.describe_differences(prefixed, f"from before to after {kind}")


def _event_summary(kind: str, tests: list[TableRow]) -> Table:
    rows: list[list[Cell]] = [
        [
            _event_measure_label(test["model"], test["measure"]),
            test["people"],
            *(format_number(test[name]) for name in ("median_before", "median_after", "effect_size")),
            format_p(test["p"]),
            format_p(test["q"]),
            test["note"],
        ]
        for test in tests
    ]
    columns = ["Measure", "People", "Before", "After", "Effect size", "p", "q", "Note"]
    return Table(kind, f"{kind}: medians across people", columns, rows)


def _event_chart(kind: str, event_rows: _EventRows) -> Chart:
    measures = ("tp", "lf_hf", "lfn", "hfn")
    panels = [
        _people_panel(
            _before_after_pairs(event_rows[model, measure]),
            ("Before", "After"),
            title=_event_measure_label(model, measure),
            y_label="ms²" if measure == "tp" else "",
        )
        for model in MODEL_PREFIXES
        for measure in measures
    ]
    title = f"The 24 h before and after {kind}. The top row is by ARFIMA, and the bottom row by the AR comparator."
    return Chart(kind, title, panels, columns=len(measures))


def _zero_flow_charts(days: list[TableRow]) -> list[Chart]:
    """Return the chart of daily volatility around zero flow, or no chart if nobody has such days."""
    by_side = {side: [day for day in days if day["zero_flow"] == side and day["valid"]] for side in SIDES}
    last_day = max((day["day"] for side_days in by_side.values() for day in side_days), default=0)
    if not last_day:
        return []
    series = {}
    for side, side_days in by_side.items():
        x = [day["day"] - 1 for day in side_days]
        percentages = [100 * day["volatile_share"] for day in side_days]
        series[f"{side.title()} zero flow"] = (x, percentages)
    panel = ScatterPanel(
        title="Volatile segments",
        x_label="Day of the recording",
        y_label="% of valid segments",
        y_range=(0, 100),
        ticks=[str(day) for day in range(1, last_day + 1)],
        series=series,
    )
    return [Chart("zero_flow", "Each point is one day of a person for whom zero flow is marked.", [panel])]
