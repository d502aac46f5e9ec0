"""The figures of `evaluate`."""

import numpy as np

from neurobeat_service.evaluation.evaluating import Evaluation
from neurobeat_service.evaluation.rules import BASELINE
from neurobeat_service.studies.charts import Bars, Boxes, Chart, Lines, spread
from neurobeat_service.studies.findings import Row
from neurobeat_streaming.core.chunks import Floats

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


def swept(sweep: list[Row], rule: Row) -> Chart:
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
