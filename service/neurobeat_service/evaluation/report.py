"""What `evaluate` found, in words, short tables and figures."""

from collections.abc import Callable, Sequence

from neurobeat_service.cohort import wording
from neurobeat_service.cohort.results import Results, Section, describe_recordings, recordings_table
from neurobeat_service.cohort.wording import figure, is_known, percent
from neurobeat_service.evaluation import charts
from neurobeat_service.evaluation.evaluating import Evaluation
from neurobeat_service.evaluation.matching import GRACE_S
from neurobeat_service.evaluation.rules import BASELINE, BASELINE_WAIT_S
from neurobeat_service.evaluation.scoring import FEWEST_PEOPLE, RESAMPLES, SHIFTS
from neurobeat_service.studies.findings import Cell, Row, Table
from neurobeat_service.studies.testing import LEVEL
from neurobeat_service.times import duration

_COSTS = "What each rule costs"
_SHOWN: dict[str, dict[str, Callable[[Row], Cell]]] = {
    "What each rule catches": {
        "Episodes": lambda row: int(row["episodes"]),
        "Sensitivity": lambda row: _ranged(row, "sensitivity"),
        "By chance": lambda row: percent(row.get("chance_sensitivity")),
        "p": lambda row: wording.p_value(row.get("p")),
        "Median lead, min": lambda row: _ranged(row, "lead_min", _minutes),
    },
    "What it catches before the onset": {
        "Caught early": lambda row: _ranged(row, "early_sensitivity"),
        "By chance": lambda row: percent(row.get("chance_early_sensitivity")),
        "p": lambda row: wording.p_value(row.get("early_p")),
        "Gain over ICP alone": lambda row: _ranged(row, "early_gain"),
    },
    _COSTS: {
        "People": lambda row: int(row["people"]),
        "Days": lambda row: figure(row["days"]),
        "Alerts": lambda row: int(row["alerts"]),
        "False": lambda row: int(row["false_alerts"]),
        "False alerts a day": lambda row: _ranged(row, "false_per_day", figure),
        "Time in alert": lambda row: _ranged(row, "time_in_alert"),
    },
}


def results_of(evaluation: Evaluation, episode: str, horizon_s: float, notes: Sequence[str]) -> Results:
    """`episode` says where the episodes come from."""
    rules = [row for row in evaluation.rules if row["people"]]
    scored = sum(int(case.episodes.scored.sum()) for case in evaluation.cases)
    unseen = sum(len(case.episodes.scored) for case in evaluation.cases) - scored
    people = len({case.person for case in evaluation.cases})
    left = f"; {unseen:,} more began unobserved, and are not scored" if unseen else ""
    summary = [
        *describe_recordings(evaluation.outcomes, notes),
        ("Episodes", f"{scored:,} among {wording.people(people)}, {episode}{left}"),
        *(("Finding", sentence) for sentence in _findings(rules, scored)),
        *([("Too few", f"An interval needs {FEWEST_PEOPLE} people.")] if 0 < people < FEWEST_PEOPLE else []),
    ]
    sections = [_rules_section(evaluation, rules, horizon_s), _sweep_section(evaluation, rules)]
    return Results("Do the alerts help here?", summary, sections, is_of_use=bool(rules))


def _findings(rules: list[Row], episodes: int) -> list[str]:
    if not episodes:
        return ["With no episode, only false alerts can be counted."] if rules else []
    tested = [row for row in rules if row["episodes"]]
    warning = [
        f"{row['rule']} came before {row['early']:,} of {row['episodes']:,} episodes "
        f"({percent(row['early_sensitivity'])}, against {percent(row['chance_early_sensitivity'])} by chance)"
        f"{_false_alerts(row)}."
        for row in tested
        if row["early_p"] * len(tested) <= LEVEL
    ]
    return warning or ["No rule came before the episodes more often than chance explains."]


def _false_alerts(row: Row) -> str:
    return f", with {figure(row['false_per_day'])} false alerts a day" if is_known(row["false_per_day"]) else ""


def _rules_section(evaluation: Evaluation, rules: list[Row], horizon_s: float) -> Section:
    grace, idle = duration(GRACE_S), [row["rule"] for row in evaluation.rules if not row["people"]]
    notes = [
        f"An episode is caught if an alert is raised from {duration(horizon_s)} before its onset to {grace} after it, "
        "and caught early if that is before the onset. An alert that was already on earns nothing. Lead time is "
        f"negative after the onset. An alert is false if it is raised outside the horizon, the episode and the {grace} "
        "that follow, and false alerts are counted per day of that quiet time.",
        f"The baseline, {BASELINE}, is ICP above the threshold of icp_high for {duration(BASELINE_WAIT_S)}. "
        "The gain is how many more of the same episodes a rule caught early than the baseline did. Rules on ICP "
        "catch episodes that were found in the ICP by construction, and late.",
        f"Chance is the mean of {SHIFTS} shifts of each recording's episodes in time. The p-values are not corrected; "
        f"a finding above needs p of {LEVEL} or less after Bonferroni's correction for the rules. Brackets hold 95% "
        f"intervals from {RESAMPLES:,} resamplings of people. Where fewer than {FEWEST_PEOPLE} people bear on a figure "
        "they are too few, and it has none. An interval of no width says that these people were all alike, not that "
        "the figure is certain.",
        *([f"No recording has the signals for {', '.join(idle)}."] if idle else []),
    ]
    shown = [charts.against_chance(rules), charts.lead_times(evaluation, rules)] if _have_episodes(rules) else []
    tables = [*evaluation.tables(), recordings_table(evaluation.outcomes)]
    return Section("The rules as they are set", notes, tables, _rule_tables(rules), shown)


def _rule_tables(rules: list[Row]) -> list[Table]:
    shown = _SHOWN if _have_episodes(rules) else {_COSTS: _SHOWN[_COSTS]}
    return [
        Table("", title, ["Rule", *columns], [[row["rule"], *(say(row) for say in columns.values())] for row in rules])
        for title, columns in shown.items()
    ]


def _sweep_section(evaluation: Evaluation, rules: list[Row]) -> Section:
    notes = [
        "Each rule is run again with its main threshold moved, and all else as set. A threshold that is chosen from "
        "these figures will do less well on new patients. sweep.csv has the numbers, with their intervals."
    ]
    figures = [charts.swept(evaluation.sweep, rule) for rule in rules]
    return Section("Other thresholds", notes, [evaluation.sweep_table()], charts=figures)


def _have_episodes(rules: list[Row]) -> bool:
    return any(row["episodes"] for row in rules)


def _minutes(value: float | None) -> str:
    return f"{value:z.1f}" if is_known(value) else ""


def _ranged(row: Row, name: str, say: Callable[[float | None], str] = percent) -> str:
    low, high = say(row.get(f"{name}_low")), say(row.get(f"{name}_high"))
    return say(row[name]) + (f" [{low}, {high}]" if low else "")
