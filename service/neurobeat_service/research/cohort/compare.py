"""Comparison of the groups, measure by measure. The figures follow those of Rocha et al. (2014 and 2016)."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from neurobeat_service.research import stats
from neurobeat_service.research.batch.runner import ReportSection
from neurobeat_service.research.charts import BOX_PLOT_KEY, BarPanel, BoxPanel, Chart, LinePanel, XyValues, box_stats
from neurobeat_service.research.cohort.measure import (
    BY_CLOCK,
    BY_HEART_RATE,
    CLOCK_HOURS,
    DAY_PERIODS,
    MIN_DAY_NIGHT_H,
    MODEL_CLASSES,
    MODEL_PARAMETERS,
    PERSON_MEASURES,
    REPORTED_MEASURES,
    decode_segment,
)
from neurobeat_service.research.cohort.people import (
    GroupValues,
    Person,
    measure_by_group,
    people_by_group,
    periods_with_data,
    testable_groups,
)
from neurobeat_service.research.output import (
    Cell,
    Table,
    TableRow,
    format_labelled_p,
    format_number,
    format_p,
    table_rows,
)
from neurobeat_service.research.windows import measure_box, valid_windows
from neurobeat_streaming.core.chunks import HOUR_US, Floats
from neurobeat_streaming.readers.errors import format_count

_MAX_CHARTED_PEOPLE = 60
_MAX_TIME_COURSES = 4
_BOX_PLOT_MEASURES = ("d", "d_vlf", "u_plus_v", "u", "v", "share_volatility", "egarch_u", "egarch_v", "xi")
_TIME_COURSE_MEASURES = ("d", "d_vlf", "egarch_u", "egarch_v", "xi")

_TITLE = "The groups"
_METHOD_NOTE = (
    "Each person counts once, with their mean over the valid segments, weighted by beats. Two groups are compared by "
    "the Mann-Whitney test. Its effect size runs from -1 to 1, and is positive if the second group is higher. Three or "
    "more groups are compared by the Kruskal-Wallis test, whose effect size is epsilon squared, and then in pairs with "
    "the Bonferroni correction. q is the p-value after the Benjamini-Hochberg correction for all the measures of its "
    f"period. A group with fewer than {stats.MIN_PEOPLE} values is left out of a test."
)
# Each completes the sentence "In 3 recordings, day and night are ...".
_DAY_NIGHT_PHRASES = {
    BY_CLOCK: "set by the clock: night is from {} to {} h, and day is from {} to {} h".format(
        *CLOCK_HOURS["night"], *CLOCK_HOURS["day"]
    ),
    BY_HEART_RATE: (
        "set by the heart rate, because there is no clock: night is the slowest quarter of the beats, and day is the "
        "rest"
    ),
    None: f"not separated, because there is no clock and less than {MIN_DAY_NIGHT_H} h of valid segments",
}


def groups_section(people: Sequence[Person], values: GroupValues) -> ReportSection:
    """Build the report's section that compares the groups."""
    tests_table = group_tests_table(values)
    pairs_table = group_pairs_table(values)
    tables = [_group_summary_table(values), tests_table, pairs_table]
    periods = periods_with_data(values)
    if not periods:
        return ReportSection(_TITLE, ["Nobody in a group has a valid segment."], tables)
    tests = table_rows(tests_table)
    summaries = [_period_summary(values, period, tests) for period in periods]
    if len(values["all"]) > 2:
        summaries.append(_pairs_summary(table_rows(pairs_table), periods))
    charts = [_groups_chart(values, periods), _model_classes_chart(values)]
    if len(people) <= _MAX_CHARTED_PEOPLE:
        charts.append(_people_chart(people))
    charts.append(_time_courses_chart(people))
    finding = stats.describe_differences([test for test in tests if test["period"] == "all"], "between the groups")
    return ReportSection(_TITLE, [_METHOD_NOTE, _describe_day_night(people)], tables, summaries, charts, [finding])


def group_tests_table(values: GroupValues) -> Table:
    """Build `group_tests.csv`: a test across all groups, for each period and measure."""
    rows = []
    for period in DAY_PERIODS:
        rows += stats.with_q_values([_test_across_groups(values, period, measure) for measure in PERSON_MEASURES])
    columns = ["period", "measure", "test", "groups", "people", "statistic", "p", "q", "effect_size", "effect", "note"]
    return Table.from_rows("group_tests", "Tests across the groups", columns, rows)


def group_pairs_table(values: GroupValues) -> Table:
    """Build `group_pairs.csv`: a Mann-Whitney test of each pair of groups, for each period and measure."""
    rows = [
        [period, measure, *cells]
        for period in DAY_PERIODS
        for measure in PERSON_MEASURES
        for cells in _test_pairs(testable_groups(measure_by_group(values, period, measure)))
    ]
    pair_columns = ["period", "measure", "first", "second", "people_first", "people_second"]
    test_columns = ["u", "p", "p_bonferroni", "rank_biserial", "shift", "note"]
    return Table("group_pairs", "Each pair of groups", pair_columns + test_columns, rows)


def _group_summary_table(values: GroupValues) -> Table:
    rows = [
        {"period": period, "measure": measure, "group": group, "people": len(sample)} | _descriptive_statistics(sample)
        for period in DAY_PERIODS
        for measure in PERSON_MEASURES
        for group, sample in measure_by_group(values, period, measure).items()
    ]
    columns = ["period", "measure", "group", "people", "mean", "sd", "lower_quartile", "median", "upper_quartile"]
    return Table.from_rows("group_summary", "Each group's values", columns, rows)


def _descriptive_statistics(sample: Floats) -> TableRow:
    if not len(sample):
        return {}
    q1, median, q3 = np.percentile(sample, [25, 50, 75])
    sd = sample.std(ddof=1) if len(sample) > 1 else None
    return {"mean": sample.mean(), "sd": sd, "lower_quartile": q1, "median": median, "upper_quartile": q3}


def _test_across_groups(values: GroupValues, period: str, measure: str) -> TableRow:
    groups = list(testable_groups(measure_by_group(values, period, measure)).values())
    row: TableRow = {"period": period, "measure": measure, "groups": len(groups), "people": sum(map(len, groups))}
    if len(groups) < 2:
        return row | stats.HypothesisTest(note=stats.TOO_FEW_GROUPS).cells
    if len(groups) == 2:
        return row | {"test": "Mann-Whitney", "effect": "rank-biserial"} | stats.mann_whitney(*groups).cells
    return row | {"test": "Kruskal-Wallis", "effect": "epsilon-squared"} | stats.kruskal_wallis(groups).cells


def _test_pairs(groups: Mapping[str, Floats]) -> Iterator[list[Cell]]:
    pairs = list(combinations(groups, 2))
    for first, second in pairs:
        test = stats.mann_whitney(groups[first], groups[second])
        p_bonferroni = stats.bonferroni(test.p, len(pairs))
        shift = float(np.median(np.subtract.outer(groups[second], groups[first])))  # The Hodges-Lehmann estimate.
        sizes = (len(groups[first]), len(groups[second]))
        yield [first, second, *sizes, test.statistic, test.p, p_bonferroni, test.effect, shift, test.note]


# The report's text and tables


def _describe_day_night(people: Sequence[Person]) -> str:
    counts = Counter(result["day_night_by"] for person in people for result in person.results)
    return " ".join(
        f"In {format_count(count, 'recording')}, day and night are {_DAY_NIGHT_PHRASES[method]}."
        for method, count in counts.items()
    )


def _period_summary(values: GroupValues, period: str, tests: list[TableRow]) -> Table:
    test_by_measure = {test["measure"]: test for test in tests if test["period"] == period}
    rows: list[list[Cell]] = []
    for measure, label in REPORTED_MEASURES.items():
        test = test_by_measure[measure]
        means = map(_format_mean_sd, measure_by_group(values, period, measure).values())
        effect = format_number(test["effect_size"])
        rows.append([label, *means, effect, format_p(test["p"]), format_p(test["q"]), test["note"]])
    groups = [f"{group} (n = {len(sample)})" for group, sample in measure_by_group(values, period, "d").items()]
    columns = ["Measure", *groups, "Effect size", "p", "q", "Note"]
    return Table(period, f"{DAY_PERIODS[period]}: mean ± SD", columns, rows)


def _pairs_summary(pairs: list[TableRow], periods: list[str]) -> Table:
    tests: dict[tuple[str, str, str], dict[str, TableRow]] = {}
    for row in pairs:
        tests.setdefault((row["measure"], row["first"], row["second"]), {})[row["period"]] = row
    rows: list[list[Cell]] = []
    for (measure, first, second), by_period in tests.items():
        if measure in MODEL_PARAMETERS:
            shifts = (_format_shift(by_period.get(period)) for period in periods)
            rows.append([REPORTED_MEASURES[measure], f"{first} to {second}", *shifts])
    title = "The shift from one group to another (Hodges-Lehmann estimate), with its corrected p-value"
    return Table("pairs", title, ["Measure", "Groups", *(DAY_PERIODS[period] for period in periods)], rows)


def _format_shift(test: TableRow | None) -> str:
    if test is None or test["p"] is None:
        return ""
    return f"{format_number(test['shift'])} ({format_labelled_p(test['p_bonferroni'])})"


def _format_mean_sd(sample: Floats) -> str:
    if not len(sample):
        return ""
    mean = format_number(sample.mean())
    return f"{mean} ± {format_number(sample.std(ddof=1))}" if len(sample) > 1 else mean


# Charts


def _groups_chart(values: GroupValues, periods: Sequence[str]) -> Chart:
    ticks = [DAY_PERIODS[period] for period in periods]
    panels = []
    for measure in _BOX_PLOT_MEASURES:
        by_period = [measure_by_group(values, period, measure) for period in periods]
        series = {group: [box_stats(samples[group]) for samples in by_period] for group in by_period[0]}
        panels.append(BoxPanel(title=REPORTED_MEASURES[measure], ticks=ticks, series=series))
    return Chart("groups", f"The people's means, weighted by beats, in each group. {BOX_PLOT_KEY}", panels, columns=3)


def _model_classes_chart(values: GroupValues) -> Chart:
    by_class = [measure_by_group(values, "all", f"share_{name}") for name in MODEL_CLASSES]
    series = {
        group: [100 * shares[group].mean() if len(shares[group]) else None for shares in by_class]
        for group in by_class[0]
    }
    ticks = ("ARFIMA alone", "With ARCH", "With GARCH", "Neither suffices")
    panel = BarPanel(y_label="% of beats", ticks=ticks, y_range=(0, 100), series=series)
    title = "The simplest model that explains the variance of a segment. Each bar is a mean over the people."
    return Chart("classes", title, [panel])


def _people_chart(people: Sequence[Person]) -> Chart:
    groups = list(people_by_group(people))
    if not all(person.group for person in people):
        groups.append("")
    ticks = [str(index + 1) for index in range(len(people))]
    panels = []
    for measure in ("d", "u", "v"):
        boxes = [measure_box(valid_windows(person.segments), measure) for person in people]
        series = {
            group: [box if person.group == group else None for person, box in zip(people, boxes, strict=True)]
            for group in groups
        }
        x_label = "Person, in the manifest's order"
        panels.append(BoxPanel(title=REPORTED_MEASURES[measure], x_label=x_label, ticks=ticks, series=series))
    return Chart("people", f"The valid segments of each person. {BOX_PLOT_KEY}", panels, columns=1)


def _time_courses_chart(people: Sequence[Person]) -> Chart:
    typical_people = []
    for members in people_by_group(people).values():
        measured = sorted((person for person in members if person.has_values), key=_mean_d)
        if measured:
            typical_people.append(measured[len(measured) // 2])
    titles = {"mean_rr_ms": "Mean RR, ms"} | {measure: REPORTED_MEASURES[measure] for measure in _TIME_COURSE_MEASURES}
    panels = []
    for measure, title in titles.items():
        series = {
            f"{person.group}: {person.name}": _time_course(person, measure)
            for person in typical_people[:_MAX_TIME_COURSES]
        }
        panels.append(LinePanel(title=title, x_label="Hours from the start", series=series))
    return Chart("courses", "The segments over time, for the person with the median d of each group.", panels)


def _mean_d(person: Person) -> float:
    return float(person.means("all")[PERSON_MEASURES.index("d")])


def _time_course(person: Person, measure: str) -> XyValues:
    """Return the hours and values of a measure in the person's recording with the most segments."""
    result = max(person.results, key=lambda result: len(result["segments"]))
    segments = [decode_segment(encoded) for encoded in result["segments"]]
    hours = [((segment.start_us + segment.end_us) / 2 - result["start_us"]) / HOUR_US for segment in segments]
    values = [segment.measures[measure] if segment.measures["valid"] else None for segment in segments]
    return hours, np.array(values, np.float64)
