"""Each person against themselves, as a row of a table and as a panel.

Each person's first plateau wave, across people: the 2015 paper's tests, and the chapter's Table 2.

Before and after each kind of event, across people: the chapter's Figures 7 and 8.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from neurobeat_service.research import stats
from neurobeat_service.research.batch.runner import Section
from neurobeat_service.research.cohort.people import Person
from neurobeat_service.research.events import ZERO_FLOW
from neurobeat_service.research.output import Cell, Chart, Lines, Row, Scatter, Table
from neurobeat_service.research.stats import bonferroni
from neurobeat_service.research.studies.before_after import MEASURES, SIDES
from neurobeat_service.research.studies.plateau_waves import (
    CHANNELS,
    FIT_MEASURES,
    PERIOD_MEASURES,
    PERIODS,
    SHOWN,
    period_frame,
)
from neurobeat_service.research.windows import MODELS
from neurobeat_streaming.core.chunks import Floats

_MOST_FAINT = 30


def as_array(rows: Sequence[Sequence[float | None]], width: int) -> Floats:
    return np.array(rows, np.float64).reshape(-1, width)


def paired_test(pairs: Floats, names: Sequence[str], tests: int = 1) -> Row:
    """Wilcoxon's, on those who have both values. `tests` is how many it is corrected among."""
    outcome = stats.wilcoxon(pairs := stats.complete(pairs), tests)
    medians = {f"median_{name}": stats.median(values) for name, values in zip(names, pairs.T, strict=True)}
    return {"people": len(pairs), **medians, **outcome.cells, "p_bonferroni": bonferroni(outcome.p, tests)}


def with_q(tests: Sequence[Row]) -> list[Row]:
    return [test | {"q": q} for test, q in zip(tests, stats.q_values([test["p"] for test in tests]), strict=True)]


def courses(values: Floats, ticks: Sequence[str], **frame: Any) -> Lines:
    """A faint line for each of the first people, and the median of all."""
    x, medians = np.arange(len(ticks)), np.array([stats.median(column) for column in values.T], np.float64)
    faint = [(x, row) for row in values[:_MOST_FAINT]]
    name = f"Median; in grey, {'each person' if len(values) <= _MOST_FAINT else f'the first {_MOST_FAINT} people'}"
    return Lines(ticks=ticks, series={name: (x, medians)}, faint=faint, **frame)


PHASES = ("baseline", "wave", "after")
_OF_THE_BRAIN, _OF_THE_HEART = tuple(name for name in CHANNELS if name != "hr"), ("hr", *PERIOD_MEASURES)
_MEASURES = (*_OF_THE_BRAIN, *_OF_THE_HEART)
_FITTED = {"d": "d", "u_plus_v": "u + v"}
_PLACE = ("person", "group", "file", "wave", "phase", "matched", "elapsed_s", "duration_s", "beats", "reason")
_TESTS = (
    *("measure", "test", "phases", "people", *(f"median_{phase}" for phase in PHASES)),
    *("statistic", "p", "p_bonferroni", "q", "effect_size", "note"),
)
_METHOD = (
    "Each person gives their first wave that was seen from start to end: the median of the six 5 min periods before "
    "it, the wave, and the median of the twelve after. Length alone moves HRV, so the wave's HRV is that of its middle "
    "5 min, and its two fits are cut to the same number of beats. Friedman's test is across the three phases, with "
    "Kendall's W as its effect, and q corrects it for the number of measures, of the heart and of the rest apart. "
    "Wilcoxon's tests of the pairs have Bonferroni's correction, and so need 7 people to reach 5%."
)


def waves_section(people: Sequence[Person]) -> Section:
    fits, periods = _firsts(people, "wave_fits"), _firsts(people, "wave_periods")
    tests = wave_tests(periods, fits)
    tables = [
        Table.of("wave_fits", "The fits", [*_PLACE, "short", "valid", *FIT_MEASURES], _flat(fits)),
        Table.of("wave_periods", "The periods", [*_PLACE, "period", *_MEASURES], _flat(periods)),
        Table.of("wave_tests", "The tests", _TESTS, tests),
    ]
    if not periods:
        return Section("Plateau waves", ["Nobody has a plateau wave that was seen from start to end."], tables)
    count = f"{stats.people(len(periods))} had a plateau wave."
    few = f" {stats.TOO_FEW}." if len(periods) < stats.FEWEST_PEOPLE else ""
    shown, charts = [_periods_table(tests), _fits_table(tests)], [_periods_chart(periods), _fits_chart(fits)]
    changed = stats.finding([test for test in tests if test["test"] == "Friedman"], "across the first plateau wave")
    return Section("Plateau waves", [count + few, _METHOD], tables, shown, charts, [changed])


def wave_tests(periods: Sequence[list[Row]], fits: Sequence[list[Row]]) -> list[Row]:
    """Each has the rows of one wave for each person."""
    known = {name: values for name in _MEASURES if np.isfinite(values := _by_phase(periods, name)).any()}
    made = [_friedman(name, stats.complete(values)) for name, values in known.items()]
    # Apart, as pressures differ by the very definition of a wave, and would lower the bar for the rhythm.
    friedman = [
        test
        for family in (_OF_THE_BRAIN, _OF_THE_HEART)
        for test in with_q([t for t in made if t["measure"] in family])
    ]
    rows = [row for test in friedman for row in (test, *_pairs(test["measure"], known[test["measure"]]))]
    return rows + [_wilcoxon(name, _fitted(fits, name), PHASES[1:], len(_FITTED)) for name in _FITTED if fits]


def _firsts(people: Sequence[Person], key: str) -> list[list[Row]]:
    firsts = ((person, next((each for each in person.read if each.result[key]), None)) for person in people)
    return [
        [person.label | {"file": first.entry.file} | row for row in first.result[key]]
        for person, first in firsts
        if first
    ]


def _flat(waves: list[list[Row]]) -> Iterator[Row]:
    return (row for rows in waves for row in rows)


def _by_phase(periods: Sequence[list[Row]], name: str) -> Floats:
    def median(rows: list[Row], phase: str) -> float | None:
        return stats.median(np.array([row[name] for row in rows if row["phase"] == phase and row["matched"]], float))

    return as_array([[median(rows, phase) for phase in PHASES] for rows in periods], len(PHASES))


def _fitted(fits: Sequence[list[Row]], name: str) -> Floats:
    return as_array([[row[name] if row["valid"] else None for row in rows if row["matched"]] for rows in fits], 2)


def _friedman(name: str, values: Floats) -> Row:
    medians = {f"median_{phase}": stats.median(column) for phase, column in zip(PHASES, values.T, strict=True)}
    about = {"measure": name, "test": "Friedman", "phases": ", ".join(PHASES), "people": len(values)}
    return about | medians | stats.friedman(values).cells


def _pairs(name: str, values: Floats) -> list[Row]:
    pairs = list(combinations(range(len(PHASES)), 2))
    return [_wilcoxon(name, values[:, pair], [PHASES[k] for k in pair], len(pairs)) for pair in pairs]


def _wilcoxon(name: str, pairs: Floats, phases: Sequence[str], tests: int) -> Row:
    return {"measure": name, "test": "Wilcoxon", "phases": ", ".join(phases)} | paired_test(pairs, phases, tests)


def _periods_table(tests: list[Row]) -> Table:
    rows: list[list[Cell]] = [
        [
            *(test["measure"], test["people"], *(stats.figure(test[f"median_{phase}"]) for phase in PHASES)),
            *(stats.p_value(test["p"]) or "no test", stats.p_value(test["q"]), stats.figure(test["effect_size"])),
            *(stats.p_value(pair["p_bonferroni"]) for pair in tests[place + 1 : place + 4]),
        ]
        for place, test in enumerate(tests)
        if test["test"] == "Friedman" and test["measure"] in ("abp", "amp", "hr", "rmssd_ms", *SHOWN)
    ]
    pairs = [f"p, {first[0]} to {second[0]}" for first, second in combinations(PHASES, 2)]
    columns = ["Measure", "People", "Baseline", "Wave", "After", "Friedman p", "q", "W", *pairs]
    return Table(
        "periods", "Medians across people at baseline (b), in the wave (w) and after (a), and the tests", columns, rows
    )


def _fits_table(tests: list[Row]) -> Table:
    rows: list[list[Cell]] = [
        [
            *(_FITTED[test["measure"]], test["people"], stats.figure(test["median_wave"])),
            *(stats.figure(test["median_after"]), stats.p_value(test["p_bonferroni"]), test["note"]),
        ]
        for test in tests
        if test["measure"] in _FITTED
    ]
    columns = ["Measure", "People", "During", "After", "p, corrected", "Note"]
    return Table(
        "fits", "The fits during and after the wave, on equal numbers of beats, where both are valid", columns, rows
    )


def _periods_chart(periods: list[list[Row]]) -> Chart:
    panels = []
    for name in SHOWN:
        values = as_array([[row[name] for row in rows[: len(PERIODS)]] for rows in periods], len(PERIODS))
        if np.isfinite(values).any():
            panels.append(courses(values, PERIODS, **period_frame(name)))
    return Chart("periods", "Periods of 5 min: b1 to b6 before the wave, which is shaded, and a1 to a12 after.", panels)


def _fits_chart(fits: list[list[Row]]) -> Chart:
    panels = [courses(_fitted(fits, name), ("During", "After"), title=title) for name, title in _FITTED.items()]
    return Chart("fits", "The valid fits during and after each person's first wave.", panels)


_TITLE = "Before and after an event"
_NAMES = MEASURES | {"icp_correlation": "Correlation of B with ICP", "share_volatile": "Volatile share"}
_EVENTS = ("person", "group", "kind", "elapsed_s", "model", "measure", *SIDES)
_EVENTS_TESTS = (
    *("kind", "model", "measure", "people", "median_before", "median_after"),
    *("statistic", "p", "q", "effect_size", "note"),
)
_DAYS = ("person", "group", "file", "day", "zero_flow", "windows", "valid", "volatile", "volatile_share")
_MOST_SHOWN = 4
_EVENTS_METHOD = (
    "Each person gives their first event of a kind: the median of the valid segments in the 24 h on each side, and "
    "Spearman's correlation of the balance B with ICP over 12 h. The test is Wilcoxon's, which needs 6 people to reach "
    "5%, and q corrects it for the number of measures. The effect is 1 if everyone rose, and -1 if everyone fell."
)

# The rows of the people, by kind of event and then by model and measure.
_Kinds = dict[str, dict[tuple[str, str], list[Row]]]


def events_section(people: Sequence[Person]) -> Section:
    rows = [person.label | row for person in people for row in _events_firsts(person)]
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
        Table.of("event_tests", "The tests", _EVENTS_TESTS, (test for some in tests.values() for test in some)),
        Table.of("daily_volatility", "Each person's days", _DAYS, days),
    ]
    if not kinds:
        return Section(_TITLE, ["No event lies within a recording. Name them in the manifest's column events."], tables)
    shown = sorted(kinds, key=lambda kind: -max(map(len, kinds[kind].values())))[:_MOST_SHOWN]
    more = ["event_tests.csv also has the kinds that fewer people had."] if len(kinds) > len(shown) else []
    charts = [_chart(kind, kinds[kind]) for kind in shown] + _zero_flow_chart(days)
    findings = [_finding(kind, tests[kind]) for kind in shown]
    return Section(
        _TITLE, [_EVENTS_METHOD, *more], tables, [_shown(kind, tests[kind]) for kind in shown], charts, findings
    )


def event_tests(kind: str, measures: dict[tuple[str, str], list[Row]]) -> list[Row]:
    return with_q(
        [
            {"kind": kind, "model": model, "measure": measure} | paired_test(_events_pairs(rows), SIDES)
            for (model, measure), rows in measures.items()
        ]
    )


def _events_firsts(person: Person) -> Iterator[Row]:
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


def _events_pairs(rows: list[Row]) -> Floats:
    return as_array([[row[side] for side in SIDES] for row in rows], 2)


def _named(model: str, measure: str) -> str:
    return _NAMES[measure] + (", by AR" if model == "ar" else "")


def _finding(kind: str, tests: list[Row]) -> str:
    named = [test | {"measure": MODELS[test["model"]] + test["measure"]} for test in tests]
    return stats.finding(named, f"from before to after {kind}")


def _shown(kind: str, tests: list[Row]) -> Table:
    rows: list[list[Cell]] = [
        [
            *(_named(test["model"], test["measure"]), test["people"]),
            *(stats.figure(test[name]) for name in ("median_before", "median_after", "effect_size")),
            *(stats.p_value(test["p"]), stats.p_value(test["q"]), test["note"]),
        ]
        for test in tests
    ]
    columns = ["Measure", "People", "Before", "After", "Effect", "p", "q", "Note"]
    return Table(kind, f"{kind}: medians across people", columns, rows)


def _chart(kind: str, measures: dict[tuple[str, str], list[Row]]) -> Chart:
    chosen = [(model, name) for model in ("arfima", "ar") for name in ("tp", "lf_hf", "lfn", "hfn")]
    panels = [
        courses(_events_pairs(measures[key]), ("Before", "After"), title=_named(*key), y_label="ms²" * (key[1] == "tp"))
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
