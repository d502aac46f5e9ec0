"""From each recording's alerts to the tables of `evaluate`.

The figures of `evaluate`.

What `evaluate` found, in words, short tables and figures.

`neurobeat evaluate`, from the archive to the folder.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from neurobeat_service.errors import UserError
from neurobeat_service.research import stats
from neurobeat_service.research.batch.manifest import Manifest, is_manifest, manifest_of, read_manifest
from neurobeat_service.research.batch.runner import (
    Progress,
    RecordingOutcome,
    Results,
    Section,
    describe_recordings,
    gather,
    prepare,
    recordings_table,
    write,
)
from neurobeat_service.research.batch.sheets import recordings_in
from neurobeat_service.research.evaluate import score
from neurobeat_service.research.evaluate.replay import BASELINE, BASELINE_WAIT_S, SWEEPS, Replay, swept
from neurobeat_service.research.evaluate.score import (
    FEWEST_PEOPLE,
    GRACE_S,
    RESAMPLES,
    SHIFTS,
    Case,
    Episodes,
    Listing,
    Watched,
)
from neurobeat_service.research.output import Bars, Boxes, Cell, Chart, Lines, Row, Table, spread
from neurobeat_service.research.stats import LEVEL, figure, is_known, percent
from neurobeat_service.settings import Settings
from neurobeat_service.times import duration
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers import ReadOptions

TABLES = ("rules", "sweep", "episodes", "alerts", "recordings")

_RULE = ("rule", "setting", "threshold")
_NO_ICP = "It has no ICP in which to find episodes. List them with --episodes, which takes a list with none too."
_NO_DATA = "It has no usable signal. Look at it with neurobeat inspect."

Listed = Mapping[int, list[list[float]]]


@dataclass(frozen=True)
class Evaluation:
    """`outcomes` give a reason also for a recording that was read and cannot be scored."""

    outcomes: list[RecordingOutcome]
    cases: list[Case]
    limits: Thresholds
    seed: int

    @cached_property
    def rules(self) -> list[Row]:
        return [self._scored(kind, self._in_force(kind)) for kind in SWEEPS]

    @cached_property
    def sweep(self) -> list[Row]:
        return [self._scored(kind, value) for kind in SWEEPS for value in swept(kind, self.limits)]

    def tables(self) -> list[Table]:
        place = ["person", "file"]
        return [
            Table.of("rules", "Each rule at its thresholds", [*_RULE, *score.COLUMNS], self.rules),
            Table.of("episodes", "Each episode", [*place, "start_s", "end_s", "scored"], self._episode_rows()),
            Table.of(
                "alerts", "Each alert", [*place, "rule", "raised_s", "end_s", "outcome", "lead_min"], self._alert_rows()
            ),
        ]

    def sweep_table(self) -> Table:
        return Table.of("sweep", "Each rule at other thresholds", [*_RULE, "in_force", *score.COLUMNS], self.sweep)

    def leads_min(self, rule: Row) -> Floats:
        key = _key(rule)
        return np.concatenate([[], *(case.leads_s(key) / 60 for case in self.cases if key in case.alerts)])

    def _in_force(self, kind: str) -> float:
        return float(getattr(self.limits, SWEEPS[kind].setting))

    def _scored(self, kind: str, value: float) -> Row:
        figures = score.figures(self.cases, (kind, value), (BASELINE, self._in_force(BASELINE)), self.seed)
        about = {"rule": kind, "setting": SWEEPS[kind].setting, "threshold": value}
        return about | {"in_force": value == self._in_force(kind)} | figures

    def _episode_rows(self) -> Iterator[Row]:
        for case in self.cases:
            episodes = case.episodes
            for start_s, end_s, scored in zip(episodes.onsets_s, episodes.ends_s, episodes.scored, strict=True):
                yield {"person": case.person, "file": case.file, "start_s": start_s, "end_s": end_s, "scored": scored}

    def _alert_rows(self) -> Iterator[Row]:
        for case in self.cases:
            for key in (key for key in map(_key, self.rules) if key in case.alerts):
                alerts, leads_s = case.alerts[key], case.leads_s(key)
                leads_min = iter(leads_s[np.isfinite(leads_s)] / 60)
                for (raised_s, end_s), outcome in zip(alerts, case.episodes.outcomes(alerts[:, 0]), strict=True):
                    lead_min = next(leads_min) if outcome in ("early", "late") else None
                    row = {"raised_s": raised_s, "end_s": end_s, "outcome": outcome, "lead_min": lead_min}
                    yield {"person": case.person, "file": case.file, "rule": key[0], **row}


def evaluated(
    outcomes: Sequence[RecordingOutcome], listed: Listed | None, limits: Thresholds, horizon_s: float, seed: int
) -> Evaluation:
    watched, reason = ("with_icp", _NO_ICP) if listed is None else ("with_data", _NO_DATA)
    judged = [each if each.reason or each.result[watched] else replace(each, reason=reason) for each in outcomes]
    cases = []
    for index, outcome in enumerate(judged):
        if not outcome.reason:
            spans = outcome.result["episodes"] if listed is None else listed.get(index, [])
            episodes = Episodes.of(_spans(spans), Watched(_spans(outcome.result[watched])), horizon_s)
            alerts = {(kind, value): _spans(raised) for kind, value, raised in outcome.result["alerts"]}
            cases.append(Case(outcome.entry.person, outcome.entry.file, episodes, alerts, (seed, index)))
    return Evaluation(judged, cases, limits, seed)


def _key(rule: Row) -> tuple[str, float]:
    return rule["rule"], rule["threshold"]


def _spans(rows: list[list[float]]) -> Floats:
    return np.array(rows, np.float64).reshape(-1, 2)


_EARLY, _CAUGHT, _CHANCE = "Caught early", "Caught", "Early by chance"
_SHARES = {_CAUGHT: "sensitivity", _EARLY: "early_sensitivity", _CHANCE: "chance_early_sensitivity"}
_EPISODES, _FALSE = "% of episodes", "False alerts a day"


def against_chance(rules: list[Row]) -> Chart:
    series = {name: [100 * row[key] if row["episodes"] else None for row in rules] for name, key in _SHARES.items()}
    panel = Bars(y_label=_EPISODES, ticks=_ticks(rules), y_range=(0, 100), series=series)
    return Chart("sensitivity", "The episodes that each rule caught, at all and before their onset.", [panel])


def lead_times(evaluation: Evaluation, rules: list[Row]) -> Chart:
    boxes = [spread(evaluation.leads_min(rule)) for rule in rules]
    panel = Boxes(y_label="Minutes before the onset", ticks=_ticks(rules), levels=[0], series={"": boxes})
    return Chart(
        "lead_times", "Lead times of the episodes that were caught. Under the line is after the onset.", [panel]
    )


def charts_swept(sweep: list[Row], rule: Row) -> Chart:
    kind, setting = rule["rule"], rule["setting"]
    thresholds, false = _column(sweep, kind, "threshold"), _column(sweep, kind, "false_per_day")
    shares = {name: 100 * _column(sweep, kind, key) for name, key in _SHARES.items()}
    trade = {}
    if kind != BASELINE and np.isfinite(baseline := 100 * _column(sweep, BASELINE, _SHARES[_EARLY])).any():
        trade["ICP, early"] = _column(sweep, BASELINE, "false_per_day"), baseline
    trade[_EARLY] = false, shares[_EARLY]
    catching = {name: (thresholds, values) for name, values in shares.items()}
    most = 4 * float(np.ceil(np.nanmax([1, *false]) / 4))  # The axis has four steps.
    panels = [
        Lines(title=kind, x_label=setting, y_label=_EPISODES, y_range=(0, 100), series=catching),
        Lines(x_label=setting, y_label=_FALSE, y_range=(0, most), series={"False alerts": (thresholds, false)}),
        Lines(x_label=_FALSE, y_label=_EPISODES, y_range=(0, 100), series=trade),
    ]
    caption = f"{kind} as {setting} moves. It is set to {rule['threshold']:g}."
    return Chart(f"sweep_{kind}", caption, panels if rule["episodes"] else panels[1:2], columns=3)


def _column(sweep: list[Row], kind: str, name: str) -> Floats:
    return np.array([row.get(name) for row in sweep if row["rule"] == kind], np.float64)


def _ticks(rules: list[Row]) -> list[str]:
    return [row["rule"].replace("autoregulation", "autoreg.").replace("_", " ") for row in rules]


_COSTS = "What each rule costs"
_SHOWN: dict[str, dict[str, Callable[[Row], Cell]]] = {
    "What each rule catches": {
        "Episodes": lambda row: int(row["episodes"]),
        "Sensitivity": lambda row: _ranged(row, "sensitivity"),
        "By chance": lambda row: percent(row.get("chance_sensitivity")),
        "p": lambda row: stats.p_value(row.get("p")),
        "Median lead, min": lambda row: _ranged(row, "lead_min", _minutes),
    },
    "What it catches before the onset": {
        "Caught early": lambda row: _ranged(row, "early_sensitivity"),
        "By chance": lambda row: percent(row.get("chance_early_sensitivity")),
        "p": lambda row: stats.p_value(row.get("early_p")),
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
        ("Episodes", f"{scored:,} among {stats.people(people)}, {episode}{left}"),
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
    shown = [against_chance(rules), lead_times(evaluation, rules)] if _have_episodes(rules) else []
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
    figures = [charts_swept(evaluation.sweep, rule) for rule in rules]
    return Section("Other thresholds", notes, [evaluation.sweep_table()], charts=figures)


def _have_episodes(rules: list[Row]) -> bool:
    return any(row["episodes"] for row in rules)


def _minutes(value: float | None) -> str:
    return f"{value:z.1f}" if is_known(value) else ""


def _ranged(row: Row, name: str, say: Callable[[float | None], str] = percent) -> str:
    low, high = say(row.get(f"{name}_low")), say(row.get(f"{name}_high"))
    return say(row[name]) + (f" [{low}, {high}]" if low else "")


@dataclass(frozen=True)
class EvaluationOptions:
    """With no list of `episodes`, they are found in the ICP."""

    episodes: Path | None
    episode_mmhg: float
    episode_s: int
    horizon_s: float
    seed: int

    @property
    def source(self) -> str:
        found = f"found as ICP above {self.episode_mmhg:g} mmHg for {duration(self.episode_s)}"
        return f"listed in {self.episodes.name}" if self.episodes else found


def evaluate_archive(
    archive: Sequence[Path], out: Path, question: EvaluationOptions, settings: Settings, progress: Progress
) -> Results:
    options = settings.read_options()
    manifest = _manifest(recordings_in(archive), options, needs_dates=bool(question.episodes))
    listing = Listing(question.episodes, manifest.entries, options) if question.episodes else None
    inputs = [*archive, *filter(None, [question.episodes]), *manifest.paths]
    folder = prepare(out, "evaluate", TABLES, inputs)
    outcomes = gather(manifest.entries, Replay(question.episode_mmhg, question.episode_s), settings, folder, progress)
    listed, notes = listing.placed(outcomes) if listing else (None, [])
    evaluation = evaluated(outcomes, listed, Thresholds(**settings.thresholds), question.horizon_s, question.seed)
    results = results_of(evaluation, question.source, question.horizon_s, manifest.notes + notes)
    write(out, results)
    return results


def _manifest(archive: Sequence[Path], options: ReadOptions, needs_dates: bool) -> Manifest:
    if not (manifests := list(filter(is_manifest, archive))):
        return manifest_of(archive)
    if len(archive) > 1:
        raise UserError(f"{manifests[0]} is a manifest. Name it alone, or name only recordings.")
    return read_manifest(manifests[0], options, needs_groups=False, needs_dates=needs_dates)
