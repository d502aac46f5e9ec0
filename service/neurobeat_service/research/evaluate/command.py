"""The `evaluate` command: replays the alert rules over an archive, and reports the scores in text and figures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurobeat_service.errors import UserError
from neurobeat_service.research.batch.manifest import Manifest, is_manifest, manifest_from_files, read_manifest
from neurobeat_service.research.batch.output import (
    describe_recordings,
    prepare_folder,
    recordings_table,
    write_results,
)
from neurobeat_service.research.batch.runner import BatchProgress, BatchResults, ReportSection, run_batch
from neurobeat_service.research.batch.sheets import list_recordings
from neurobeat_service.research.charts import BarPanel, BoxPanel, Chart, LinePanel, box_stats
from neurobeat_service.research.evaluate.evaluation import EpisodeList, Evaluation, score_archive
from neurobeat_service.research.evaluate.replay import BASELINE_DELAY_S, BASELINE_RULE, ReplayJob
from neurobeat_service.research.evaluate.score import BOOTSTRAP_RESAMPLES, GRACE_S, MIN_INTERVAL_PEOPLE, RANDOM_SHIFTS
from neurobeat_service.research.output import (
    Cell,
    Table,
    TableRow,
    format_number,
    format_p,
    format_people,
    format_percent,
    is_finite,
)
from neurobeat_service.research.stats import ALPHA
from neurobeat_service.settings import Settings
from neurobeat_service.times import format_duration
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers import ReadOptions

_TABLE_NAMES = ("rules", "sweep", "episodes", "alerts", "recordings")

# The series of the charts, with the column that each shows.
_SENSITIVITY_SERIES = {
    "Caught": "sensitivity",
    "Caught early": "early_sensitivity",
    "Early by chance": "chance_early_sensitivity",
}
_EPISODES_AXIS = "% of episodes"
_FALSE_ALERTS_AXIS = "False alerts a day"
_Y_AXIS_STEPS = 4

# The columns of a table in the report, each with the function that makes its cell from a rule's scores.
_SummaryColumns = dict[str, Callable[[TableRow], Cell]]
_CAUGHT_COLUMNS: _SummaryColumns = {
    "Episodes": lambda rule: int(rule["episodes"]),
    "Sensitivity": lambda rule: _format_with_interval(rule, "sensitivity"),
    "By chance": lambda rule: format_percent(rule.get("chance_sensitivity")),
    "p": lambda rule: format_p(rule.get("p")),
    "Median lead, min": lambda rule: _format_with_interval(rule, "lead_min", _format_minutes),
}
_EARLY_COLUMNS: _SummaryColumns = {
    "Caught early": lambda rule: _format_with_interval(rule, "early_sensitivity"),
    "By chance": lambda rule: format_percent(rule.get("chance_early_sensitivity")),
    "p": lambda rule: format_p(rule.get("early_p")),
    "Gain over ICP alone": lambda rule: _format_with_interval(rule, "early_gain"),
}
_BURDEN_COLUMNS: _SummaryColumns = {
    "People": lambda rule: int(rule["people"]),
    "Days": lambda rule: format_number(rule["days"]),
    "Alerts": lambda rule: int(rule["alerts"]),
    "False": lambda rule: int(rule["false_alerts"]),
    "False alerts a day": lambda rule: _format_with_interval(rule, "false_per_day", format_number),
    "Time in alert": lambda rule: _format_with_interval(rule, "time_in_alert"),
}


@dataclass(frozen=True)
class EvaluationOptions:
    """The options of `evaluate`."""

    episodes: Path | None  # A list of episodes. If there is none, they are found in the ICP, by the next two fields.
    episode_mmhg: float
    episode_s: int
    horizon_s: float  # How long before an episode an alert may be raised and still count.
    seed: int

    @property
    def episode_source(self) -> str:
        """A phrase that says where the episodes come from."""
        if self.episodes:
            return f"listed in {self.episodes.name}"
        return f"found as ICP above {self.episode_mmhg:g} mmHg for {format_duration(self.episode_s)}"


def evaluate_archive(
    archive: Sequence[Path], out: Path, options: EvaluationOptions, settings: Settings, progress: BatchProgress
) -> BatchResults:
    """Score the alert rules on a manifest, or on recordings and folders, and write the results into `out`."""
    read_options = settings.read_options()
    manifest = _load_manifest(list_recordings(archive), read_options, needs_dates=bool(options.episodes))
    episode_list = EpisodeList(options.episodes, manifest.entries, read_options) if options.episodes else None
    inputs = [*archive, *filter(None, [options.episodes]), *manifest.paths]
    cache_folder = prepare_folder(out, "evaluate", _TABLE_NAMES, inputs)
    job = ReplayJob(options.episode_mmhg, options.episode_s)
    outcomes = run_batch(manifest.entries, job, settings, cache_folder, progress)
    listed, notes = episode_list.match_recordings(outcomes) if episode_list else (None, [])
    evaluation = score_archive(outcomes, listed, Thresholds(**settings.thresholds), options.horizon_s, options.seed)
    results = _build_results(evaluation, options, manifest.notes + notes)
    write_results(out, results)
    return results


def _load_manifest(files: Sequence[Path], options: ReadOptions, needs_dates: bool) -> Manifest:
    manifests = list(filter(is_manifest, files))
    if not manifests:
        return manifest_from_files(files)
    if len(files) > 1:
        raise UserError(f"{manifests[0]} is a manifest. Name it alone, or name only recordings.")
    return read_manifest(manifests[0], options, needs_groups=False, needs_dates=needs_dates)


# The report's text and tables


def _build_results(evaluation: Evaluation, options: EvaluationOptions, notes: Sequence[str]) -> BatchResults:
    rules = [rule for rule in evaluation.rules if rule["people"]]
    scored = sum(int(recording.episodes.scored.sum()) for recording in evaluation.recordings)
    unscored = sum(len(recording.episodes.scored) for recording in evaluation.recordings) - scored
    people = len({recording.person for recording in evaluation.recordings})
    episodes = f"{scored:,} among {format_people(people)}, {options.episode_source}"
    if unscored:
        episodes += f"; {unscored:,} more began when there was no data, and are not scored"
    summary = [
        *describe_recordings(evaluation.outcomes, notes),
        ("Episodes", episodes),
        *(("Finding", finding) for finding in _describe_early_rules(rules, scored)),
    ]
    if 0 < people < MIN_INTERVAL_PEOPLE:
        summary.append(("Too few", f"An interval needs {MIN_INTERVAL_PEOPLE} people."))
    sections = [_rules_section(evaluation, rules, options.horizon_s), _sweep_section(evaluation, rules)]
    return BatchResults("Do the alerts help here?", summary, sections, bool(rules))


def _describe_early_rules(rules: list[TableRow], episode_count: int) -> list[str]:
    """Describe the rules that warn early more often than by chance, after the Bonferroni correction."""
    if not episode_count:
        return ["There is no episode, so only false alerts can be counted."] if rules else []
    tested = [rule for rule in rules if rule["episodes"]]
    findings = [_describe_early_warning(rule) for rule in tested if rule["early_p"] * len(tested) <= ALPHA]
    return findings or ["No rule came before the episodes more often than chance explains."]


def _describe_early_warning(rule: TableRow) -> str:
    sensitivity = format_percent(rule["early_sensitivity"])
    chance = format_percent(rule["chance_early_sensitivity"])
    text = f"{rule['rule']} came before {rule['early']:,} of {rule['episodes']:,} episodes"
    text += f" ({sensitivity}, against {chance} by chance)"
    if is_finite(rule["false_per_day"]):
        text += f", with {format_number(rule['false_per_day'])} false alerts a day"
    return f"{text}."


def _rules_section(evaluation: Evaluation, rules: list[TableRow], horizon_s: float) -> ReportSection:
    notes = _method_notes(horizon_s)
    if not_run := [rule["rule"] for rule in evaluation.rules if not rule["people"]]:
        notes.append(f"No recording has the signals for {', '.join(not_run)}.")
    summaries = []
    charts = []
    if any(rule["episodes"] for rule in rules):
        summaries.append(_summary_table("The episodes that each rule catches", _CAUGHT_COLUMNS, rules))
        summaries.append(_summary_table("The episodes that each rule catches before the onset", _EARLY_COLUMNS, rules))
        charts = [_sensitivity_chart(rules), _lead_time_chart(evaluation, rules)]
    summaries.append(_summary_table("The alert burden of each rule", _BURDEN_COLUMNS, rules))
    tables = [*evaluation.tables(), recordings_table(evaluation.outcomes)]
    return ReportSection("The rules at their current thresholds", notes, tables, summaries, charts)


def _method_notes(horizon_s: float) -> list[str]:
    horizon = format_duration(horizon_s)
    grace = format_duration(GRACE_S)
    return [
        f"An episode is caught if an alert is raised between {horizon} before its onset and {grace} after its onset. "
        "It is caught early if the alert is raised before the onset. An alert that was already active does not count. "
        "The lead time is negative if the alert comes after the onset. Quiet time is all the time outside the "
        f"episodes, the {horizon} before each and the {grace} after each. An alert that is raised in quiet time is "
        "false, and false alerts are counted per day of quiet time.",
        f"The baseline rule, {BASELINE_RULE}, is ICP above the threshold of icp_high "
        f"for {format_duration(BASELINE_DELAY_S)}. "
        "The gain is the share of the episodes that a rule caught early, minus the share of the same episodes that the "
        "baseline caught early. If the episodes were found in the ICP, the rules on ICP catch them by definition, but "
        "late.",
        f"The chance level is the mean over {RANDOM_SHIFTS} random shifts in time of each recording's episodes. The "
        f"p-values in the tables are not corrected. A finding in the summary needs p ≤ {ALPHA} after the Bonferroni "
        f"correction for the number of rules. Brackets give 95% confidence intervals from {BOOTSTRAP_RESAMPLES:,} "
        f"bootstrap resamples of the people. A value that comes from fewer than {MIN_INTERVAL_PEOPLE} people has no "
        "interval. An interval of zero width means that these people all had the same result. It does not mean that "
        "the value is certain.",
    ]


def _sweep_section(evaluation: Evaluation, rules: list[TableRow]) -> ReportSection:
    note = (
        "Each rule is run again with other values of its main threshold, while all other settings stay the same. A "
        "threshold that is chosen from these results will perform less well on new patients. sweep.csv has the numbers "
        "and their confidence intervals."
    )
    charts = [_sweep_chart(evaluation.sweep, rule) for rule in rules]
    return ReportSection("Other thresholds", [note], [evaluation.sweep_table()], charts=charts)


def _summary_table(title: str, columns: _SummaryColumns, rules: list[TableRow]) -> Table:
    rows = [[rule["rule"], *(make_cell(rule) for make_cell in columns.values())] for rule in rules]
    return Table("", title, ["Rule", *columns], rows)


def _format_minutes(value: float | None) -> str:
    return f"{value:z.1f}" if is_finite(value) else ""


def _format_with_interval(
    rule: TableRow, metric: str, format_value: Callable[[float | None], str] = format_percent
) -> str:
    value = format_value(rule[metric])
    low = format_value(rule.get(f"{metric}_low"))
    high = format_value(rule.get(f"{metric}_high"))
    return f"{value} [{low}, {high}]" if low else value


# Charts


def _sensitivity_chart(rules: list[TableRow]) -> Chart:
    series = {
        legend: [100 * rule[column] if rule["episodes"] else None for rule in rules]
        for legend, column in _SENSITIVITY_SERIES.items()
    }
    panel = BarPanel(y_label=_EPISODES_AXIS, ticks=_rule_ticks(rules), y_range=(0, 100), series=series)
    return Chart("sensitivity", "The episodes that each rule caught, in total and before their onset.", [panel])


def _lead_time_chart(evaluation: Evaluation, rules: list[TableRow]) -> Chart:
    boxes = [box_stats(evaluation.lead_times_min(rule)) for rule in rules]
    panel = BoxPanel(y_label="Minutes before the onset", ticks=_rule_ticks(rules), levels=[0], series={"": boxes})
    title = "The lead times of the episodes that were caught. Below the dashed line, the alert came after the onset."
    return Chart("lead_times", title, [panel])


def _sweep_chart(sweep: list[TableRow], rule: TableRow) -> Chart:
    """Plot a rule's sensitivity and false alerts against its threshold, and against each other."""
    kind = rule["rule"]
    setting = rule["setting"]
    thresholds = _sweep_column(sweep, kind, "threshold")
    false_per_day = _sweep_column(sweep, kind, "false_per_day")
    percentages = {legend: 100 * _sweep_column(sweep, kind, column) for legend, column in _SENSITIVITY_SERIES.items()}

    trade_off = {}
    baseline_early = 100 * _sweep_column(sweep, BASELINE_RULE, "early_sensitivity")
    if kind != BASELINE_RULE and np.isfinite(baseline_early).any():
        trade_off["ICP, early"] = (_sweep_column(sweep, BASELINE_RULE, "false_per_day"), baseline_early)
    trade_off["Caught early"] = (false_per_day, percentages["Caught early"])

    # The top is rounded up so that each tick is a whole number.
    max_false = _Y_AXIS_STEPS * float(np.ceil(np.nanmax([1, *false_per_day]) / _Y_AXIS_STEPS))
    false_series = {"False alerts": (thresholds, false_per_day)}
    panels = [LinePanel(x_label=setting, y_label=_FALSE_ALERTS_AXIS, y_range=(0, max_false), series=false_series)]
    if rule["episodes"]:
        sensitivities = {legend: (thresholds, values) for legend, values in percentages.items()}
        panels = [
            LinePanel(title=kind, x_label=setting, y_label=_EPISODES_AXIS, y_range=(0, 100), series=sensitivities),
            *panels,
            LinePanel(x_label=_FALSE_ALERTS_AXIS, y_label=_EPISODES_AXIS, y_range=(0, 100), series=trade_off),
        ]
    title = f"{kind} at different values of {setting}. The current value is {rule['threshold']:g}."
    return Chart(f"sweep_{kind}", title, panels, columns=3)


def _sweep_column(sweep: list[TableRow], kind: str, column: str) -> Floats:
    return np.array([row.get(column) for row in sweep if row["rule"] == kind], np.float64)


def _rule_ticks(rules: list[TableRow]) -> list[str]:
    return [rule["rule"].replace("autoregulation", "autoreg.").replace("_", " ") for rule in rules]
