"""How well a person's group can be told from their measures: linear discriminant analysis, scored leave-one-out.

The figures of the group studies, after those of the 2014 and 2016 papers.

The group studies as sections of the report.

How well the two models fit each person: the chapter's Table 1.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, fields

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import LeaveOneOut

from neurobeat_service.research import stats as stats_module
from neurobeat_service.research.batch.runner import Section
from neurobeat_service.research.cohort.measure import (
    BY_CLOCK,
    BY_HEART_RATE,
    HOURS,
    MEASURES,
    MODEL_CLASSES,
    PERIODS,
    SHORTEST_H,
    SHOWN,
    segment_from,
)
from neurobeat_service.research.cohort.paired import as_array, paired_test
from neurobeat_service.research.cohort.people import (
    Grouped,
    Person,
    by_group,
    group_pairs,
    group_summary,
    group_tests,
    groups_of,
    large_enough,
)
from neurobeat_service.research.output import WHISKERS, Bars, Boxes, Cell, Chart, Lines, Row, Table, rows_of, spread
from neurobeat_service.research.stats import LEVEL, figure, p_value, percent
from neurobeat_service.research.studies.model_quality import QUALITY, quality_rows
from neurobeat_service.research.windows import spread_of, valid
from neurobeat_streaming.core.chunks import HOUR_US, Floats
from neurobeat_streaming.readers.errors import counted

# Fixed beforehand: a set chosen for its score would carry the person left out into the choice.
SETS = (
    *((name,) for name in ("d", "d_vlf", "u", "v", "egarch_u", "egarch_v", "xi")),
    ("d", "u", "v"),
    ("d", "egarch_u", "egarch_v", "xi"),
    ("d_vlf", "egarch_u", "egarch_v", "xi"),
    ("sdnn_ms", "rmssd_ms", "welch_lfn"),
)
_PERMUTATIONS = 1999


@dataclass(frozen=True)
class Score:
    """Guessing the largest group gives `majority` as its accuracy, and any guess `chance` as its balanced accuracy."""

    groups: int
    people: int
    correct: int | None = None
    accuracy: float | None = None
    majority: float | None = None
    balanced_accuracy: float | None = None
    chance: float | None = None
    p: float | None = None
    note: str | None = None


def discrimination(grouped: Grouped) -> Table:
    rows: list[list[Cell]] = [
        [period, ", ".join(measures), *astuple(score(_chosen(grouped[period], measures)))]
        for period in grouped
        for measures in SETS
    ]
    columns = ["period", "measures", *(field.name for field in fields(Score))]
    return Table("discrimination", "Leave-one-out discrimination", columns, rows)


def score(groups: Sequence[Floats]) -> Score:
    """Each group has a row a person."""
    sizes = [len(group) for group in groups]
    if note := _obstacle(groups):
        return Score(len(groups), sum(sizes), note=note)
    values, labels = np.vstack(groups), np.repeat(np.arange(len(groups)), sizes)
    is_right = _left_out_guesses(values, labels) == labels
    return Score(
        groups=len(groups),
        people=len(labels),
        correct=int(is_right.sum()),
        accuracy=float(is_right.mean()),
        majority=max(sizes) / len(labels),
        balanced_accuracy=float(np.mean(np.bincount(labels, is_right) / sizes)),
        chance=1 / len(groups),
        p=separation_p(values, sizes),
    )


def separation_p(values: Floats, sizes: Sequence[int]) -> float:
    """Permutes Pillai's trace. Left-out guesses depend on each other, so a binomial test of them would flatter."""
    axes, spreads, _ = np.linalg.svd((values - values.mean(axis=0)) / _scales(values), full_matrices=False)
    whitened = axes[:, spreads > 1e-9 * spreads[0]]

    def trace(*members: NDArray[np.intp], axis: int) -> Floats:
        parts = [np.square(whitened[people].sum(axis=-2)).sum(axis=-1) / people.shape[-1] for people in members]
        return np.asarray(sum(parts))

    members = np.split(np.arange(len(values)), np.cumsum(sizes)[:-1])
    test = stats.permutation_test(
        members, trace, n_resamples=_PERMUTATIONS, batch=500, alternative="greater", rng=np.random.default_rng(0)
    )
    return float(test.pvalue)


def _scales(values: Floats) -> Floats:
    return np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), np.inf)


def _chosen(groups: Mapping[str, Floats], measures: Sequence[str]) -> list[Floats]:
    places = [MEASURES.index(name) for name in measures]
    return list(large_enough({name: stats_module.complete(rows[:, places]) for name, rows in groups.items()}).values())


def _obstacle(groups: Sequence[Floats]) -> str | None:
    if len(groups) < 2:
        return f"{stats_module.TOO_FEW} in each of two groups"
    if sum(map(len, groups)) - 1 - len(groups) <= groups[0].shape[1]:
        return "Too few people for so many measures"
    if sum(int((group != np.median(group, axis=0)).any(axis=1).sum()) for group in groups) < 2:
        return "The values do not vary within the groups"
    return None


def _left_out_guesses(values: Floats, labels: NDArray[np.intp]) -> NDArray[np.intp]:
    # Equal priors: with the groups' sizes as priors, leaving a person out would count against their own group.
    model = LinearDiscriminantAnalysis(priors=np.full(labels[-1] + 1, 1 / (labels[-1] + 1)))
    with np.errstate(invalid="ignore"):  # Equal means leave it no variance to explain.
        folds = LeaveOneOut().split(values)
        return np.concatenate([model.fit(values[kept], labels[kept]).predict(values[out]) for kept, out in folds])


MOST_PEOPLE = 60
_MOST_COURSES = 4
_BOXED = ("d", "d_vlf", "u_plus_v", "u", "v", "share_volatility", "egarch_u", "egarch_v", "xi")


def group_boxes(grouped: Grouped, periods: Sequence[str]) -> Chart:
    def panel(measure: str) -> Boxes:
        values = [by_group(grouped, period, measure) for period in periods]
        series = {group: [spread(each[group]) for each in values] for group in values[0]}
        return Boxes(title=SHOWN[measure], ticks=[PERIODS[period] for period in periods], series=series)

    return Chart("groups", f"People's beat-weighted means. {WHISKERS}", [panel(name) for name in _BOXED], columns=3)


def model_classes(grouped: Grouped) -> Chart:
    shares = [by_group(grouped, "all", f"share_{name}") for name in MODEL_CLASSES]
    series = {group: [100 * each[group].mean() if len(each[group]) else None for each in shares] for group in shares[0]}
    ticks = ("ARFIMA alone", "With ARCH", "With GARCH", "Neither suffices")
    panel = Bars(y_label="% of beats", ticks=ticks, y_range=(0, 100), series=series)
    return Chart("classes", "The simplest model that explains a segment's variance, as a mean over people.", [panel])


def person_boxes(people: Sequence[Person]) -> Chart:
    def panel(measure: str) -> Boxes:
        boxes = [spread_of(valid(person.segments), measure) for person in people]
        series = {
            group: [box if person.group == group else None for person, box in zip(people, boxes, strict=True)]
            for group in sorted(dict.fromkeys(person.group for person in people), key=lambda group: not group)
        }
        ticks = [str(number + 1) for number in range(len(people))]
        return Boxes(title=SHOWN[measure], x_label="Person, in the manifest's order", ticks=ticks, series=series)

    return Chart("people", f"Each person's segments. {WHISKERS}", [panel(name) for name in ("d", "u", "v")], columns=1)


def typical_courses(groups: Mapping[str, list[Person]]) -> Chart:
    measured = (known for members in groups.values() if (known := [each for each in members if each.beats("all")]))
    typical = [sorted(known, key=_mean_d)[len(known) // 2] for known in measured][:_MOST_COURSES]
    titles = {"mean_rr_ms": "Mean RR, ms"} | {
        name: SHOWN[name] for name in ("d", "d_vlf", "egarch_u", "egarch_v", "xi")
    }
    panels = [
        Lines(title=title, x_label="Hours from the start", series=dict(_course(person, name) for person in typical))
        for name, title in titles.items()
    ]
    return Chart("courses", "Segment by segment, for the person of each group whose d is its median.", panels)


def _mean_d(person: Person) -> float:
    return float(person.means("all")[MEASURES.index("d")])


def _course(person: Person, measure: str) -> tuple[str, tuple[list[float], list[float]]]:
    result = max(person.results, key=lambda result: len(result["segments"]))
    segments = [segment_from(kept) for kept in result["segments"]]
    hours = [((each.start_us + each.end_us) / 2 - result["start_us"]) / HOUR_US for each in segments]
    values = np.array([each.measures[measure] if each.measures["valid"] else None for each in segments], np.float64)
    return f"{person.group}: {person.name}", (hours, values.tolist())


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
    f"A group with under {stats_module.FEWEST_PEOPLE} values is left out of a test."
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
    figures = [group_boxes(grouped, periods), model_classes(grouped)]
    figures += [person_boxes(people)] if len(people) <= MOST_PEOPLE else []
    figures += [typical_courses(groups_of(people))]
    found = stats_module.finding([test for test in rows_of(tests) if test["period"] == "all"], "between the groups")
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
    return f"{figure(row['shift'])} ({stats_module.p_is(row['p_bonferroni'])})" if row and row["p"] is not None else ""


def _mean_and_sd(values: Floats) -> str:
    deviation = f" ± {figure(values.std(ddof=1))}" if len(values) > 1 else ""
    return figure(values.mean()) + deviation if len(values) else ""


def _score(row: Row) -> str:
    return str(
        (row["note"] or "").partition(":")[0] or f"{percent(row['balanced_accuracy'])} ({stats_module.p_is(row['p'])})"
    )


_COMPARED = {"valid_share": "Valid share", "median_order": "Median order", "share_over_30": "Share of orders over 30"}


def quality_section(people: Sequence[Person]) -> Section:
    fitted = [[person.label | row for row in quality_rows(person.segments)] for person in people if person.segments]
    table = Table.of(
        "model_quality", "Each person", ["person", "group", *QUALITY], (row for two in fitted for row in two)
    )
    rows: list[list[Cell]] = []
    for name, label in _COMPARED.items():
        test = paired_test(
            as_array([[row[name] for row in two] for two in fitted], 2), ("arfima", "ar"), len(_COMPARED)
        )
        medians = [stats_module.figure(test["median_arfima"]), stats_module.figure(test["median_ar"])]
        rows.append([label, test["people"], *medians, stats_module.p_value(test["p_bonferroni"]), test["note"]])
    columns = ["Measure", "People", "ARFIMA", "AR", "p, corrected", "Note"]
    note = (
        "A fit is valid if it leaves uncorrelated residuals, which a right model fails to do in "
        f"{LEVEL:.0%} of segments. The tests are Wilcoxon's, with Bonferroni's correction."
    )
    return Section("Model quality", [note], [table], [Table("quality", "Medians across people", columns, rows)])
