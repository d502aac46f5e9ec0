"""Before and after each kind of event, across people: the chapter's Figures 7 and 8."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from neurobeat_service.cohort import wording
from neurobeat_service.cohort.paired import as_array, courses, paired_test, with_q
from neurobeat_service.cohort.people import Person
from neurobeat_service.cohort.results import Section
from neurobeat_service.studies.charts import Chart, Scatter
from neurobeat_service.studies.events import ZERO_FLOW
from neurobeat_service.studies.findings import Cell, Row, Table
from neurobeat_service.studies.sides import MEASURES, SIDES
from neurobeat_service.studies.windows import MODELS
from neurobeat_streaming.core.chunks import Floats

_TITLE = "Before and after an event"
_NAMES = MEASURES | {"icp_correlation": "Correlation of B with ICP", "share_volatile": "Volatile share"}
_EVENTS = ("person", "group", "kind", "elapsed_s", "model", "measure", *SIDES)
_TESTS = (
    *("kind", "model", "measure", "people", "median_before", "median_after"),
    *("statistic", "p", "q", "effect_size", "note"),
)
_DAYS = ("person", "group", "file", "day", "zero_flow", "windows", "valid", "volatile", "volatile_share")
_MOST_SHOWN = 4
_METHOD = (
    "Each person gives their first event of a kind: the median of the valid segments in the 24 h on each side, and "
    "Spearman's correlation of the balance B with ICP over 12 h. The test is Wilcoxon's, which needs 6 people to reach "
    "5%, and q corrects it for the number of measures. The effect is 1 if everyone rose, and -1 if everyone fell."
)

# The rows of the people, by kind of event and then by model and measure.
_Kinds = dict[str, dict[tuple[str, str], list[Row]]]


def events_section(people: Sequence[Person]) -> Section:
    rows = [person.label | row for person in people for row in _firsts(person)]
    kinds = _by_kind(rows)
    tests = {kind: event_tests(kind, measures) for kind, measures in kinds.items()}
    days = [
        person.label | {"file": outcome.entry.file} | row
        for person in people
        for outcome in person.read
        for row in outcome.result["daily_volatility"]["days"]
    ]
    tables = [
        Table.of("events", "Each person's events", _EVENTS, rows),
        Table.of("event_tests", "The tests", _TESTS, (test for some in tests.values() for test in some)),
        Table.of("daily_volatility", "Each person's days", _DAYS, days),
    ]
    if not kinds:
        return Section(_TITLE, ["No event lies within a recording. Name them in the manifest's column events."], tables)
    shown = sorted(kinds, key=lambda kind: -max(map(len, kinds[kind].values())))[:_MOST_SHOWN]
    more = ["event_tests.csv also has the kinds that fewer people had."] if len(kinds) > len(shown) else []
    charts = [_chart(kind, kinds[kind]) for kind in shown] + _zero_flow_chart(days)
    findings = [_finding(kind, tests[kind]) for kind in shown]
    return Section(_TITLE, [_METHOD, *more], tables, [_shown(kind, tests[kind]) for kind in shown], charts, findings)


def event_tests(kind: str, measures: dict[tuple[str, str], list[Row]]) -> list[Row]:
    return with_q(
        [
            {"kind": kind, "model": model, "measure": measure} | paired_test(_pairs(rows), SIDES)
            for (model, measure), rows in measures.items()
        ]
    )


def _firsts(person: Person) -> Iterator[Row]:
    seen = set[str]()
    for result in person.results:
        for event in result["before_after"]["events"]:
            if event["kind"] not in seen:
                seen.add(event["kind"])
                yield from (event | row for row in _sides(result, event))


def _sides(result: dict[str, Any], event: Row) -> Iterator[Row]:
    def own(table: str) -> list[Row]:
        return [row for row in result["before_after"][table] if row["event"] == event["event"]]

    for test in own("tests"):
        yield {"model": test["model"], "measure": test["measure"], **{side: test[f"median_{side}"] for side in SIDES}}
    for model in dict.fromkeys(row["model"] for row in own("correlations")):
        sides = {row["side"]: row["rho"] for row in own("correlations") if row["model"] == model}
        yield {"model": model, "measure": "icp_correlation", **sides}
    for test in result["daily_volatility"]["tests"] if event["kind"] == ZERO_FLOW else []:
        yield {"model": "arfima", "measure": "share_volatile", **{side: test[f"share_{side}"] for side in SIDES}}


def _by_kind(rows: list[Row]) -> _Kinds:
    kinds: _Kinds = defaultdict(lambda: defaultdict(list))
    for row in rows:
        kinds[row["kind"]][row["model"], row["measure"]].append(row)
    return kinds


def _pairs(rows: list[Row]) -> Floats:
    return as_array([[row[side] for side in SIDES] for row in rows], 2)


def _named(model: str, measure: str) -> str:
    return _NAMES[measure] + (", by AR" if model == "ar" else "")


def _finding(kind: str, tests: list[Row]) -> str:
    named = [test | {"measure": MODELS[test["model"]] + test["measure"]} for test in tests]
    return wording.finding(named, f"from before to after {kind}")


def _shown(kind: str, tests: list[Row]) -> Table:
    rows: list[list[Cell]] = [
        [
            *(_named(test["model"], test["measure"]), test["people"]),
            *(wording.figure(test[name]) for name in ("median_before", "median_after", "effect_size")),
            *(wording.p_value(test["p"]), wording.p_value(test["q"]), test["note"]),
        ]
        for test in tests
    ]
    columns = ["Measure", "People", "Before", "After", "Effect", "p", "q", "Note"]
    return Table(kind, f"{kind}: medians across people", columns, rows)


def _chart(kind: str, measures: dict[tuple[str, str], list[Row]]) -> Chart:
    chosen = [(model, name) for model in ("arfima", "ar") for name in ("tp", "lf_hf", "lfn", "hfn")]
    panels = [
        courses(_pairs(measures[key]), ("Before", "After"), title=_named(*key), y_label="ms²" * (key[1] == "tp"))
        for key in chosen
    ]
    return Chart(kind, f"The 24 h before and after {kind}, by ARFIMA above and by the AR comparator below.", panels, 4)


def _zero_flow_chart(days: list[Row]) -> list[Chart]:
    sides = {side: [row for row in days if row["zero_flow"] == side and row["valid"]] for side in SIDES}
    series = {
        f"{side.title()} zero flow": ([row["day"] - 1 for row in rows], [100 * row["volatile_share"] for row in rows])
        for side, rows in sides.items()
    }
    last = max((row["day"] for rows in sides.values() for row in rows), default=0)
    frame: Row = {"x_label": "Day of the recording", "y_label": "% of valid segments", "y_range": (0, 100)}
    panel = Scatter(title="Volatile segments", ticks=[str(day + 1) for day in range(last)], series=series, **frame)
    return [Chart("zero_flow", "A mark for each day of each person with zero flow.", [panel])] if last else []
