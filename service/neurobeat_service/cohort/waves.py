"""Each person's first plateau wave, across people: the 2015 paper's tests, and the chapter's Table 2."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from neurobeat_service.cohort import statistics, wording
from neurobeat_service.cohort.paired import as_array, courses, paired_test, with_q
from neurobeat_service.cohort.people import Person
from neurobeat_service.cohort.results import Section
from neurobeat_service.studies.charts import Chart
from neurobeat_service.studies.findings import Cell, Row, Table
from neurobeat_service.studies.wave_charts import SHOWN, period_frame
from neurobeat_service.studies.wave_rows import CHANNELS, FIT_MEASURES, PERIOD_MEASURES, PERIODS
from neurobeat_streaming.core.chunks import Floats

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
    count = f"{wording.people(len(periods))} had a plateau wave."
    few = f" {statistics.TOO_FEW}." if len(periods) < statistics.FEWEST_PEOPLE else ""
    shown, charts = [_periods_table(tests), _fits_table(tests)], [_periods_chart(periods), _fits_chart(fits)]
    changed = wording.finding([test for test in tests if test["test"] == "Friedman"], "across the first plateau wave")
    return Section("Plateau waves", [count + few, _METHOD], tables, shown, charts, [changed])


def wave_tests(periods: Sequence[list[Row]], fits: Sequence[list[Row]]) -> list[Row]:
    """Each has the rows of one wave for each person."""
    known = {name: values for name in _MEASURES if np.isfinite(values := _by_phase(periods, name)).any()}
    made = [_friedman(name, statistics.complete(values)) for name, values in known.items()]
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
        return statistics.median(
            np.array([row[name] for row in rows if row["phase"] == phase and row["matched"]], float)
        )

    return as_array([[median(rows, phase) for phase in PHASES] for rows in periods], len(PHASES))


def _fitted(fits: Sequence[list[Row]], name: str) -> Floats:
    return as_array([[row[name] if row["valid"] else None for row in rows if row["matched"]] for rows in fits], 2)


def _friedman(name: str, values: Floats) -> Row:
    medians = {f"median_{phase}": statistics.median(column) for phase, column in zip(PHASES, values.T, strict=True)}
    about = {"measure": name, "test": "Friedman", "phases": ", ".join(PHASES), "people": len(values)}
    return about | medians | statistics.friedman(values).cells


def _pairs(name: str, values: Floats) -> list[Row]:
    pairs = list(combinations(range(len(PHASES)), 2))
    return [_wilcoxon(name, values[:, pair], [PHASES[k] for k in pair], len(pairs)) for pair in pairs]


def _wilcoxon(name: str, pairs: Floats, phases: Sequence[str], tests: int) -> Row:
    return {"measure": name, "test": "Wilcoxon", "phases": ", ".join(phases)} | paired_test(pairs, phases, tests)


def _periods_table(tests: list[Row]) -> Table:
    rows: list[list[Cell]] = [
        [
            *(test["measure"], test["people"], *(wording.figure(test[f"median_{phase}"]) for phase in PHASES)),
            *(wording.p_value(test["p"]) or "no test", wording.p_value(test["q"]), wording.figure(test["effect_size"])),
            *(wording.p_value(pair["p_bonferroni"]) for pair in tests[place + 1 : place + 4]),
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
            *(_FITTED[test["measure"]], test["people"], wording.figure(test["median_wave"])),
            *(wording.figure(test["median_after"]), wording.p_value(test["p_bonferroni"]), test["note"]),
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
