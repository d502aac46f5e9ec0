"""Finds plateau waves in the 10 s means of ICP.

What is measured in and around each plateau wave, as tidy rows. A row with a `reason` has no measures of HRV.

The figures of the study of plateau waves.

Each plateau wave: the chapter's Table 2, and the 2015 paper's periods.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import median
from typing import Any

import numpy as np

from neurobeat_models import ModelError, classic_measures
from neurobeat_models.spectrum import BandPowers
from neurobeat_service.research import stats
from neurobeat_service.research.output import Chart, Lines, Row, Table
from neurobeat_service.research.patient import PatientData
from neurobeat_service.research.studies.inputs import Draft, Inquiry
from neurobeat_service.research.windows import FEWEST_BEATS, FULL_BEATS, Stretch, stretches_in, stretches_of
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core.alerts.alert import MAX_GAP_US, DurationCounter
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS
from neurobeat_streaming.core.chunks import HOUR_US, MINUTE_US, Floats, Times
from neurobeat_streaming.core.heart import REASONS, Beats, Window
from neurobeat_streaming.core.trends.grid import EPOCH_US
from neurobeat_streaming.core.window_fit import fit_window
from neurobeat_streaming.readers.errors import counted

# The papers' levels, whatever a bed's alerts are set to.
HIGH_MMHG, NORMAL_MMHG = DEFAULT_THRESHOLDS.plateau_wave_mmhg, 20.0
_SHORTEST_PAUSE_US = 3 * MINUTE_US


@dataclass(frozen=True)
class Wave:
    """ICP was at or over 40 from `start_us` to `end_us`. It rose past 20 at `rise_us`, and fell under at `fall_us`.

    Where it was not under 20 since the last wave, or until the next, that moment is the wave's own edge.
    `confirmed` says that it stayed high for 5 min. An edge is not seen if ICP is missing beside it.
    """

    number: int
    start_us: int
    end_us: int
    rise_us: int
    fall_us: int
    own_start: bool
    own_end: bool
    start_seen: bool
    end_seen: bool
    confirmed: bool
    peak_mmhg: float


@dataclass
class _Run:
    start_us: int
    end_us: int
    confirmed: bool = False


def find_waves(subject: PatientData) -> list[Wave]:
    """In time order, numbered from 1."""
    times_us, icp = subject.channel("icp")
    runs = _high_runs(times_us, icp) if np.any(icp >= HIGH_MMHG) else []
    since_us, until_us = [-(2**62), *(run.end_us for run in runs)], [*(run.start_us for run in runs[1:]), 2**62]
    return [_wave(subject, k + 1, run, since_us[k], until_us[k]) for k, run in enumerate(runs)]


def _high_runs(times_us: Times, icp: Floats) -> list[_Run]:
    """Time is counted as for the `plateau_wave` alert."""
    count, runs = DurationCounter(), list[_Run]()
    for end_us, is_high in zip(times_us.tolist(), (icp >= HIGH_MMHG).tolist(), strict=True):
        count.add(end_us, is_high)
        if count.has_surely_reached(DEFAULT_THRESHOLDS.plateau_wave_s):
            if not runs or count.since_us - runs[-1].end_us >= _SHORTEST_PAUSE_US:
                runs.append(_Run(count.since_us, end_us))
            runs[-1].end_us = end_us
            runs[-1].confirmed |= count.has_surely_reached(DEFAULT_THRESHOLDS.plateau_confirmed_s)
    return runs


def _wave(subject: PatientData, number: int, run: _Run, since_us: int, until_us: int) -> Wave:
    before_us, before = subject.channel("icp", since_us, run.start_us)
    after_us, after = subject.channel("icp", run.end_us, until_us)
    rises_us, falls_us = before_us[before < NORMAL_MMHG], after_us[after < NORMAL_MMHG] - EPOCH_US
    return Wave(
        number=number,
        start_us=run.start_us,
        end_us=run.end_us,
        rise_us=int(rises_us[-1]) if len(rises_us) else run.start_us,
        fall_us=int(falls_us[0]) if len(falls_us) else run.end_us,
        own_start=not len(rises_us),
        own_end=not len(falls_us),
        start_seen=bool(np.any(run.start_us - before_us[-1:] <= MAX_GAP_US)),
        end_seen=bool(np.any(after_us[:1] - EPOCH_US - run.end_us <= MAX_GAP_US)),
        confirmed=run.confirmed,
        peak_mmhg=float(subject.channel("icp", run.start_us, run.end_us)[1].max()),
    )


FIT_MEASURES = ("d", "d_se", "d_vlf", "p", "u", "v", "u_plus_v", "lfn", "hfn", "lf_hf", "tp")
CHANNELS = ("icp", "abp", "cpp", "amp", "hr", "prx", "rap", "etco2", "pbto2", "cbf")
_TIME_DOMAIN = ("mean_rr_ms", "sdnn_ms", "sdsd_ms", "rmssd_ms")
_POWERS = ("tp", "lf", "hf", "lfn", "hfn", "lf_hf")
PERIOD_MEASURES = (*_TIME_DOMAIN, *(f"{spectrum}_{name}" for spectrum in ("welch", "short_ar") for name in _POWERS))
PERIODS = (*(f"b{k}" for k in range(1, 7)), "plw", *(f"a{k}" for k in range(1, 13)))

_UNFITTED = dict.fromkeys(("time", "elapsed_s", "duration_s", "beats", "short", *FIT_MEASURES)) | {"valid": False}
_FEWEST_CLASSIC_BEATS = 120
_PERIOD_US = 5 * MINUTE_US
# ICP can stay high for days, which no one model describes.
_LONGEST_US = 2 * HOUR_US


def fit_rows(subject: PatientData, waves: Sequence[Wave], *, matched: bool = False) -> list[Row]:
    """Two for each wave, with the `phase` during and after. `waves` must be all of the subject's.

    Both d and the finding of volatility depend on the number of beats. So a test needs the fits `matched`, with the
    longer cut to the length of the shorter.
    """
    rows = []
    for wave, next_us in zip(waves, _next_rises_us(waves), strict=True):
        during = _longest(stretches_in(subject, wave.start_us, min(wave.end_us, wave.start_us + _LONGEST_US)))
        phases = {"during": during, "after": _after(subject, wave, next_us)}
        lengths = [len(found) for found in phases.values() if isinstance(found, Stretch)]
        most = min(lengths) if matched and lengths else None
        for phase, found in phases.items():
            cells = _fitted(subject, found.window(subject, stop=most)) if isinstance(found, Stretch) else found
            rows.append({"wave": wave.number, "phase": phase} | _UNFITTED | cells)
    return rows


def period_rows(subject: PatientData, waves: Sequence[Wave]) -> list[Row]:
    """One for each of `PERIODS` and each wave, with the `phase` baseline, wave or after. `waves` must be all."""
    rows, last_falls_us = [], [-(2**62), *(wave.fall_us for wave in waves)]
    for wave, since_us, until_us in zip(waves, last_falls_us, _next_rises_us(waves), strict=False):
        for period, (phase, start_us, end_us) in zip(PERIODS, _spans(wave), strict=True):
            row = {"wave": wave.number, "period": period, "phase": phase, **subject.span(start_us, end_us)}
            if phase == "after" and not wave.end_seen:
                row["reason"] = "end_not_seen"
            elif phase == "baseline" and not wave.start_seen:
                row["reason"] = "start_not_seen"
            elif phase != "wave" and (start_us < since_us or end_us > until_us):
                row["reason"] = "other_wave"
            else:
                row |= {name: subject.mean(name, start_us, end_us) for name in CHANNELS}
                row |= _classic(subject, start_us, min(end_us, start_us + _LONGEST_US))
            rows.append(dict.fromkeys(("beats", "reason", *CHANNELS, *PERIOD_MEASURES)) | row)
    return rows


def _next_rises_us(waves: Sequence[Wave]) -> list[int]:
    return [*(wave.rise_us for wave in waves[1:]), 2**62][: len(waves)]


def _spans(wave: Wave) -> list[tuple[str, int, int]]:
    before = [("baseline", wave.rise_us + k * _PERIOD_US, wave.rise_us + (k + 1) * _PERIOD_US) for k in range(-6, 0)]
    after = [("after", wave.fall_us + k * _PERIOD_US, wave.fall_us + (k + 1) * _PERIOD_US) for k in range(12)]
    return [*before, ("wave", wave.start_us, wave.end_us), *after]


def _after(subject: PatientData, wave: Wave, next_us: int) -> Stretch | Row:
    if not wave.end_seen:
        return {"reason": "end_not_seen"}
    beats = subject.beats(wave.fall_us, min(next_us, wave.fall_us + HOUR_US))
    if len(beats.times_us) <= FEWEST_BEATS and next_us < wave.fall_us + HOUR_US and _has_beats_at(subject, next_us):
        return {"beats": max(len(beats.times_us) - 1, 0), "reason": "other_wave"}
    first = Beats(**{name: column[: FULL_BEATS + 1] for name, column in vars(beats).items()})
    return _longest(stretches_of(first, subject))


def _has_beats_at(subject: PatientData, time_us: int) -> bool:
    return len(subject.beats(time_us - MINUTE_US, time_us).times_us) > 0


def _longest(stretches: list[Stretch]) -> Stretch | Row:
    """The one to fit, or else the cells that say why there is none."""
    if not stretches:
        return {"beats": 0, "reason": "no_beats"}
    if len(longest := max(stretches, key=len)) >= FEWEST_BEATS:
        return longest
    return {"beats": len(longest), "reason": "gap" if sum(map(len, stretches)) >= FEWEST_BEATS else "too_few_beats"}


def _fitted(subject: PatientData, window: Window) -> Row:
    """As in `windows.csv`, an invalid fit keeps its numbers."""
    fit = fit_window(window, subject.engine)
    counts = {"beats": fit.beats, "short": None if fit.reason else fit.beats < FULL_BEATS, "reason": fit.reason}
    measures = {name: fit.measures.get(name) for name in ("valid", *FIT_MEASURES)}
    return subject.span(fit.start_us, fit.end_us) | counts | measures


def _classic(subject: PatientData, start_us: int, end_us: int) -> Row:
    if not (stretches := stretches_in(subject, start_us, end_us)):
        return {"beats": 0, "reason": "no_beats"}
    window = max(stretches, key=len).window(subject)
    row: Row = {"beats": len(window.rr_ms)}
    if 2 * (window.end_us - window.start_us) < end_us - start_us:
        return row | {"reason": "gap"}
    if len(window.rr_ms) < _FEWEST_CLASSIC_BEATS:
        return row | {"reason": "too_few_beats"}
    return row | ({"reason": window.withheld} if window.withheld else _measured(window))


def _measured(window: Window) -> Row:
    try:
        classic = classic_measures(window.rr_ms, repaired=window.repaired)
    except ModelError:
        return {"reason": "cannot_be_modelled"}
    spectra = {"welch": classic.welch, "short_ar": classic.short_ar.powers if classic.short_ar else BandPowers()}
    values = {name: getattr(classic, name) for name in _TIME_DOMAIN}
    values |= {f"{spectrum}_{name}": getattr(powers, name) for spectrum, powers in spectra.items() for name in _POWERS}
    return {name: float(value) for name, value in values.items() if math.isfinite(value)}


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


def icp_chart(subject: PatientData, waves: Sequence[Wave]) -> Chart:
    times_us, icp = subject.channel("icp")
    kept = TrendTable(["icp"], times_us, icp[:, None]).thinned(_MOST_POINTS)
    # A point with no value breaks the line at a gap, if that is wide enough to see.
    gaps = np.diff(times_us) > max(MAX_GAP_US, (times_us[-1] - times_us[0]) // _MOST_POINTS)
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


_SPAN = ("time", "elapsed_s", "duration_s")
_WAVES = (
    "wave",
    *_SPAN,
    "peak_mmhg",
    "confirmed",
    "rise_s",
    "fall_s",
    "own_start",
    "own_end",
    "start_seen",
    "end_seen",
)
_FITS = ("wave", "phase", *_SPAN, "beats", "short", "valid", "reason", *FIT_MEASURES)
_PERIODS = ("wave", "period", "phase", *_SPAN, "beats", "reason", *CHANNELS, *PERIOD_MEASURES)
_TESTS = ("measure", "n", "median_during", "median_after", "higher_during", *stats.VERDICT)
_TESTED = {"d": "d", "u_plus_v": "u + v"}
_WHY = {reason: f"withheld ({reason})" for reason in REASONS} | {
    None: "invalid",
    "no_beats": "with no beats",
    "too_few_beats": "with under 512 beats",
    "gap": "broken by a gap in the beats",
    "other_wave": "cut short by the next wave",
    "end_not_seen": "after a wave whose end was not seen",
    "cannot_be_modelled": "too regular to model",
}


def study(inquiry: Inquiry) -> Draft:
    subject = inquiry.subject
    waves = find_waves(subject)
    fits, periods = fit_rows(subject, waves), period_rows(subject, waves)
    matched = fit_rows(subject, waves, matched=True)
    pairs = [pair for pair in zip(matched[::2], matched[1::2], strict=True) if all(fit["valid"] for fit in pair)]
    tests = stats.judged([_test(pairs, measure) for measure in _TESTED]) if pairs else []
    tables = [
        Table.of("waves", "The waves", _WAVES, (_wave_row(subject, wave) for wave in waves)),
        Table.of("fits", "The fit during each wave, and of the 1024 beats after it", _FITS, fits),
        Table.of(
            "tests", "During against after, both cut to the same number of beats, where both are valid", _TESTS, tests
        ),
        Table.of("periods", "Six 5 min periods before each wave, the wave, and twelve after", _PERIODS, periods),
    ]
    if not waves:
        return Draft([_why_none(subject)], tables)
    notes = [_found(waves), *map(_finding, tests), *_caveats(waves, fits, periods)]
    return Draft(notes, tables, [icp_chart(subject, waves), *fits_chart(fits), periods_chart(periods)])


def _wave_row(subject: PatientData, wave: Wave) -> Row:
    edges = {"rise_s": subject.elapsed_s(wave.rise_us), "fall_s": subject.elapsed_s(wave.fall_us)}
    return {"wave": wave.number} | subject.span(wave.start_us, wave.end_us) | edges | vars(wave)


def _test(pairs: list[tuple[Row, Row]], measure: str) -> Row:
    during, after = ([pair[k][measure] for pair in pairs] for k in (0, 1))
    differences = [one - other for one, other in zip(during, after, strict=True)]
    medians = {"median_during": median(during), "median_after": median(after)}
    higher = sum(difference > 0 for difference in differences)
    return {"measure": measure, **medians, "higher_during": higher, **stats.paired(differences)}


def _why_none(subject: PatientData) -> str:
    if not len(icp := subject.channel("icp")[1]):
        return "There is no ICP, in which to find plateau waves."
    return f"No plateau wave: ICP never stayed at or over 40 mmHg for 1 min. Its highest 10 s mean is {icp.max():.1f}."


def _found(waves: list[Wave]) -> str:
    found = f"Found {counted(len(waves), 'wave')} of ICP at or over 40 mmHg for 1 min or more."
    return f"{found} Confirmed, by lasting 5 min: {sum(wave.confirmed for wave in waves) or 'none'}."


def _finding(test: Row) -> str:
    medians = f"{test['median_during']:.2f} during a wave and {test['median_after']:.2f} after"
    higher = f"higher during {test['higher_during']} of {counted(test['n'], 'wave')} with both fits"
    if test["p"] is None:
        verdict = f"A test needs {stats.FEWEST_PAIRS} such waves."
    else:
        side = "beyond" if test["significant"] else "within"
        verdict = f"The difference is {side} chance (corrected p = {test['p_adjusted']:.2g})."
    return f"On equal numbers of beats, median {_TESTED[test['measure']]} is {medians}, and {higher}. {verdict}"


def _caveats(waves: list[Wave], fits: list[Row], periods: list[Row]) -> list[str]:
    failed = Counter(_WHY[fit["reason"]] for fit in fits if not fit["valid"])
    counts = {
        "Where ICP did not go under 20 mmHg before or after a wave, the wave's own edge is used: {}.": (
            sum((wave.own_start and wave.start_seen) or (wave.own_end and wave.end_seen) for wave in waves),
            "wave",
        ),
        "The start or end was not seen, for lack of ICP, and that side is left empty: {}.": (
            sum(not (wave.start_seen and wave.end_seen) for wave in waves),
            "wave",
        ),
        "Marked short, having under 1024 beats, and so less precise: {}.": (
            sum(bool(fit["short"]) for fit in fits),
            "fit",
        ),
        "Left empty, for reaching into another wave: {}.": (
            sum(row["reason"] == "other_wave" for row in periods),
            "period",
        ),
    }
    notes = [sentence.format(counted(*count)) for sentence, count in counts.items() if count[0]]
    if failed:
        notes.append(f"Fits left out: {', '.join(f'{count} {why}' for why, count in failed.most_common())}.")
    return notes
