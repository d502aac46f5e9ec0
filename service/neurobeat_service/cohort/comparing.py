"""The group studies as sections of the report."""

from collections import Counter
from collections.abc import Sequence

from neurobeat_service.cohort import charts, statistics, wording
from neurobeat_service.cohort.discrimination import discrimination
from neurobeat_service.cohort.groups import Grouped, by_group, group_pairs, group_summary, group_tests
from neurobeat_service.cohort.measures import PERIODS, SHOWN
from neurobeat_service.cohort.people import Person, groups_of
from neurobeat_service.cohort.periods import BY_CLOCK, BY_HEART_RATE, HOURS, SHORTEST_H
from neurobeat_service.cohort.results import Section
from neurobeat_service.cohort.wording import figure, p_value, percent
from neurobeat_service.studies.findings import Cell, Row, Table, rows_of
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import counted

_WAYS = {
    BY_CLOCK: "by the clock, with night from {} to {} h and day from {} to {} h".format(*HOURS["night"], *HOURS["day"]),
    BY_HEART_RATE: "by heart rate, for want of a clock: night is the slowest quarter of the beats, and day the rest",
    None: f"not told apart, with no clock and under {SHORTEST_H} h of valid segments",
}
_TESTS = (
    "Each person counts once, with their mean over the valid segments, weighted by beats. Two groups are compared by "
    "Mann-Whitney, whose effect runs from -1 to 1 and is positive where the second group is higher. More are compared "
    "by Kruskal-Wallis, whose effect is epsilon squared, and then in pairs with Bonferroni's correction. q is p "
    "corrected by Benjamini and Hochberg's method for all the measures of its period. "
    f"A group with under {statistics.FEWEST_PEOPLE} values is left out of a test."
)
_DISCRIMINATION = (
    "Linear discriminant analysis guesses each person's group from a model of all the others, with equal priors. The "
    "score is balanced accuracy, the mean over the groups of the share guessed right. p is from a permutation test of "
    "whether the groups differ in these measures, and is not corrected. The sets are fixed beforehand: the best score "
    "among them flatters."
)


def groups_section(people: Sequence[Person], grouped: Grouped) -> Section:
    tables = [group_summary(grouped), tests := group_tests(grouped), pairs := group_pairs(grouped)]
    if not (periods := _periods(grouped)):
        return Section("The groups", ["Nobody in a group has a valid segment."], tables)
    shown = [_period_table(grouped, period, rows_of(tests)) for period in periods]
    shown += [_pairs_table(rows_of(pairs), periods)] if len(grouped["all"]) > 2 else []
    figures = [charts.group_boxes(grouped, periods), charts.model_classes(grouped)]
    figures += [charts.person_boxes(people)] if len(people) <= charts.MOST_PEOPLE else []
    figures += [charts.typical_courses(groups_of(people))]
    found = wording.finding([test for test in rows_of(tests) if test["period"] == "all"], "between the groups")
    return Section("The groups", [_TESTS, _day_and_night(people)], tables, shown, figures, [found])


def discrimination_section(grouped: Grouped) -> Section:
    table, periods = discrimination(grouped), _periods(grouped)
    scores = {(row["measures"], row["period"]): row for row in rows_of(table)}
    if not (made := [row for row in scores.values() if row["p"] is not None]):
        return Section("Telling the groups apart", [f"{table.rows[0][-1]}."], [table])
    rows: list[list[Cell]] = [
        [measures, *(_score(scores[measures, period]) for period in periods)]
        for measures in dict.fromkeys(measures for measures, _ in scores)
    ]
    chance = " or ".join(dict.fromkeys(percent(row["chance"]) for row in made))
    title = f"Balanced accuracy, left out one at a time. Chance is {chance}"
    shown = Table("scores", title, ["Measures", *map(PERIODS.__getitem__, periods)], rows)
    return Section("Telling the groups apart", [_DISCRIMINATION], [table], [shown])


def _periods(grouped: Grouped) -> list[str]:
    return [period for period in PERIODS if any(map(len, by_group(grouped, period, "d").values()))]


def _day_and_night(people: Sequence[Person]) -> str:
    ways = Counter(result["day_night_by"] for person in people for result in person.results)
    return " ".join(f"In {counted(count, 'recording')}, day and night are {_WAYS[way]}." for way, count in ways.items())


def _period_table(grouped: Grouped, period: str, tests: list[Row]) -> Table:
    own = {test["measure"]: test for test in tests if test["period"] == period}
    rows: list[list[Cell]] = [
        [
            *(label, *map(_mean_and_sd, by_group(grouped, period, name).values()), figure(own[name]["effect_size"])),
            *(p_value(own[name]["p"]), p_value(own[name]["q"]), own[name]["note"]),
        ]
        for name, label in SHOWN.items()
    ]
    groups = [f"{group} (n = {len(values)})" for group, values in by_group(grouped, period, "d").items()]
    return Table(period, f"{PERIODS[period]}: mean ± SD", ["Measure", *groups, "Effect", "p", "q", "Note"], rows)


def _pairs_table(pairs: list[Row], periods: list[str]) -> Table:
    found = {(row["measure"], row["first"], row["second"], row["period"]): row for row in pairs}
    rows: list[list[Cell]] = [
        [SHOWN[name], f"{first} to {second}", *(_pair(found.get((name, first, second, each))) for each in periods)]
        for name, first, second in dict.fromkeys(key[:3] for key in found)
        if name in ("d", "d_vlf", "u", "v", "egarch_u", "egarch_v", "xi")
    ]
    title = "The shift from one group to another, and its corrected p"
    return Table("pairs", title, ["Measure", "Groups", *map(PERIODS.__getitem__, periods)], rows)


def _pair(row: Row | None) -> str:
    return f"{figure(row['shift'])} ({wording.p_is(row['p_bonferroni'])})" if row and row["p"] is not None else ""


def _mean_and_sd(values: Floats) -> str:
    deviation = f" ± {figure(values.std(ddof=1))}" if len(values) > 1 else ""
    return figure(values.mean()) + deviation if len(values) else ""


def _score(row: Row) -> str:
    return str(
        (row["note"] or "").partition(":")[0] or f"{percent(row['balanced_accuracy'])} ({wording.p_is(row['p'])})"
    )
