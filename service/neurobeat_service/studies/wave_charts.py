"""The figures of the study of plateau waves."""

from collections.abc import Sequence
from itertools import groupby
from statistics import median
from typing import Any

import numpy as np

from neurobeat_service.studies.charts import Chart, Lines
from neurobeat_service.studies.findings import Row
from neurobeat_service.studies.subject import Subject
from neurobeat_service.studies.wave_rows import PERIODS
from neurobeat_service.studies.waves import HIGH_MMHG, NORMAL_MMHG, Wave
from neurobeat_service.thinning import TrendTable
from neurobeat_streaming.core.alerts.counting import LONGEST_GAP_US
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS
from neurobeat_streaming.core.chunks import HOUR_US, MINUTE_US

_MOST_POINTS = 1200
_MOST_FAINT = 20
SHOWN = {
    "icp": ("ICP", "mmHg"),
    "cpp": ("CPP", "mmHg"),
    "sdnn_ms": ("SDNN", "ms"),
    "sdsd_ms": ("SDSD", "ms"),
    "welch_tp": ("TP by Welch", "ms²"),
    "short_ar_tp": ("TP by AR", "ms²"),
    "welch_lf": ("LF by Welch", "ms²"),
    "short_ar_lf": ("LF by AR", "ms²"),
    "welch_hf": ("HF by Welch", "ms²"),
    "short_ar_hf": ("HF by AR", "ms²"),
}


def icp_chart(subject: Subject, waves: Sequence[Wave]) -> Chart:
    times_us, icp = subject.channel("icp")
    kept = TrendTable(["icp"], times_us, icp[:, None]).thinned(_MOST_POINTS)
    # A point with no value breaks the line at a gap, if that is wide enough to see.
    gaps = np.diff(times_us) > max(LONGEST_GAP_US, (times_us[-1] - times_us[0]) // _MOST_POINTS)
    places = np.searchsorted(kept.times_us, gaps_us := times_us[1:][gaps])
    unit, unit_us = ("Hours", HOUR_US) if times_us[-1] - times_us[0] > 3 * HOUR_US else ("Minutes", MINUTE_US)
    x = (np.insert(kept.times_us, places, gaps_us) - subject.start_us) / unit_us
    lines = Lines(
        title="ICP",
        x_label=f"{unit} from the start",
        y_label="mmHg",
        levels=(NORMAL_MMHG, HIGH_MMHG),
        spans=[
            ((wave.start_us - subject.start_us) / unit_us, (wave.end_us - subject.start_us) / unit_us) for wave in waves
        ],
        series={"": (x, np.insert(kept.values[:, 0], places, np.nan))},
    )
    return Chart("icp", "ICP, with each wave shaded. The dashed lines are at 20 and 40 mmHg.", [lines])


def fits_chart(fits: Sequence[Row]) -> list[Chart]:
    """None if no fit is valid."""
    rows, ticks = [fit if fit["valid"] else {"wave": fit["wave"]} for fit in fits], ("During", "After")
    rule = {"d": DEFAULT_THRESHOLDS.hrv_d, "u_plus_v": DEFAULT_THRESHOLDS.hrv_u_plus_v}
    panels = [_across(rows, name, ticks, title=name.replace("_plus_", " + "), levels=[rule[name]]) for name in rule]
    title = "The valid fits during and after each wave. The dashed lines are the chapter's d of 0.54 and u + v of 0.9."
    return [Chart("fits", title, panels)] if any(fit["valid"] for fit in fits) else []


def periods_chart(periods: Sequence[Row]) -> Chart:
    panels = [
        _across(periods, name, PERIODS, **period_frame(name))
        for name in SHOWN
        if name == "icp" or any(row[name] is not None for row in periods)
    ]
    title = "Periods of 5 min: b1 to b6 lead up to the rise of ICP, plw is the wave, and a1 to a12 follow its fall."
    return Chart("periods", title, panels)


def period_frame(measure: str) -> dict[str, Any]:
    """For a panel across `PERIODS`, with the wave shaded."""
    (title, unit), wave = SHOWN[measure], PERIODS.index("plw")
    return {"title": title, "y_label": unit, "log_y": unit == "ms²", "spans": [(wave - 0.5, wave + 0.5)]}


def _across(rows: Sequence[Row], name: str, ticks: Sequence[str], **frame: Any) -> Lines:
    """A faint line for each of the first waves, and the median of all."""
    waves = [[row.get(name) for row in group] for _, group in groupby(rows, lambda row: row["wave"])]
    known = ([value for value in values if value is not None] for values in zip(*waves, strict=True))
    x, medians = np.arange(len(ticks)), np.array([median(values) if values else None for values in known], float)
    if len(waves) == 1:
        return Lines(ticks=ticks, series={"": (x, medians)}, **frame)
    label = f"Median across waves; in grey, {'each wave' if len(waves) <= _MOST_FAINT else f'the first {_MOST_FAINT}'}"
    faint = [(x, np.array(values, float)) for values in waves[:_MOST_FAINT]]
    return Lines(ticks=ticks, series={label: (x, medians)}, faint=faint, **frame)
