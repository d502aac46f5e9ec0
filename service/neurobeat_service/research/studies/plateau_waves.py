"""The plateau wave study: HRV and the other channels before, during and after each wave.

The fits follow Table 2 of Almeida et al. (2017), and the 5 min periods follow Luís et al. (2015). A row that has a
`reason` has no measures of HRV.
"""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from statistics import median
from typing import Unpack

import numpy as np

from neurobeat_models import ModelError, classic_measures
from neurobeat_models.spectrum import BandPowers
from neurobeat_service.research import stats
from neurobeat_service.research.charts import Chart, LinePanel, PanelOptions
from neurobeat_service.research.output import Table, TableRow
from neurobeat_service.research.patient import TIME_COLUMNS, PatientData
from neurobeat_service.research.segments import (
    FULL_SEGMENT_BEATS,
    MIN_SEGMENT_BEATS,
    IntervalRun,
    interval_runs,
    read_interval_runs,
)
from neurobeat_service.research.studies.inputs import StudyInput, StudyResult
from neurobeat_service.research.studies.wave_detection import HIGH_ICP_MMHG, NORMAL_ICP_MMHG, PlateauWave, find_waves
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core.alerts.alert import MAX_GAP_US
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS
from neurobeat_streaming.core.chunks import HOUR_US, MAX_TIME_US, MIN_TIME_US, MINUTE_US
from neurobeat_streaming.core.heart import REASONS, Beats, RrWindow
from neurobeat_streaming.core.window_fit import fit_window
from neurobeat_streaming.readers.errors import format_count

FIT_MEASURES = ("d", "d_se", "d_vlf", "p", "u", "v", "u_plus_v", "lfn", "hfn", "lf_hf", "tp")
# The fit measures that are tested, with their labels.
TESTED_MEASURES = {"d": "d", "u_plus_v": "u + v"}

# The channels whose means are given for each period.
# The channels of the tables of this study, in the order of their columns.
PERIOD_CHANNELS = ("icp", "abp", "cpp", "amp", "hr", "prx", "rap", "etco2", "pbto2", "cbf")
_TIME_DOMAIN_MEASURES = ("mean_rr_ms", "sdnn_ms", "sdsd_ms", "rmssd_ms")
_POWERS = ("tp", "lf", "hf", "lfn", "hfn", "lf_hf")
PERIOD_MEASURES = (
    *_TIME_DOMAIN_MEASURES,
    *(f"{spectrum}_{name}" for spectrum in ("welch", "short_ar") for name in _POWERS),
)
# The measures that have a panel in the chart of periods, with their titles and units.
PERIOD_PANELS = {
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

PERIOD_US = 5 * MINUTE_US
_PERIODS_BEFORE = 6
_PERIODS_AFTER = 12
# b1 to b6 are the baseline, plw is the plateau wave, and a1 to a12 come after it.
WAVE_PERIODS = (
    *(f"b{number + 1}" for number in range(_PERIODS_BEFORE)),
    "plw",
    *(f"a{number + 1}" for number in range(_PERIODS_AFTER)),
)

_MIN_CLASSIC_BEATS = 120
# Only the start of a longer wave is measured. ICP can stay high for days, which no single model describes.
_MAX_MEASURED_US = 2 * HOUR_US
_MAX_ICP_POINTS = 1200
_MAX_DRAWN_WAVES = 20

_WAVE_COLUMNS = (
    "wave",
    *TIME_COLUMNS,
    "peak_mmhg",
    "confirmed",
    "rise_s",
    "fall_s",
    "own_start",
    "own_end",
    "start_seen",
    "end_seen",
)
_FIT_COLUMNS = ("wave", "phase", *TIME_COLUMNS, "beats", "short", "valid", "reason", *FIT_MEASURES)
_PERIOD_COLUMNS = ("wave", "period", "phase", *TIME_COLUMNS, "beats", "reason", *PERIOD_CHANNELS, *PERIOD_MEASURES)
_TEST_COLUMNS = ("measure", "n", "median_during", "median_after", "higher_during", *stats.SIGNIFICANCE_COLUMNS)

_EMPTY_FIT = dict.fromkeys((*TIME_COLUMNS, "beats", "short", *FIT_MEASURES)) | {"valid": False}
_EMPTY_PERIOD = dict.fromkeys(("beats", "reason", *PERIOD_CHANNELS, *PERIOD_MEASURES))
# How the notes describe a fit that is not valid, by its `reason`.
_REASON_PHRASES = {reason: f"withheld ({reason})" for reason in REASONS} | {
    None: "invalid",
    "no_beats": "with no beats",
    "too_few_beats": f"with fewer than {MIN_SEGMENT_BEATS} beats",
    "gap": "broken by a gap in the beats",
    "other_wave": "cut short by the next wave",
    "end_not_seen": "after a wave whose end was not recorded",
    "cannot_be_modelled": "too regular to model",
}


def compute(study_input: StudyInput) -> StudyResult:
    """Find the waves, measure each one and its surroundings, and test during against after."""
    patient = study_input.patient
    waves = find_waves(patient)
    fits = fit_rows(patient, waves)
    periods = period_rows(patient, waves)
    tests = _test_during_against_after(fit_rows(patient, waves, matched=True))
    tables = [
        Table.from_rows("waves", "The waves", _WAVE_COLUMNS, (_wave_row(patient, wave) for wave in waves)),
        Table.from_rows("fits", "The fit during each wave, and the fit of the 1024 beats after it", _FIT_COLUMNS, fits),
        Table.from_rows(
            "tests",
            "During compared with after, for the waves with two valid fits. Both are cut to the same number of beats",
            _TEST_COLUMNS,
            tests,
        ),
        Table.from_rows(
            "periods", "Six 5 min periods before each wave, the wave, and twelve after it", _PERIOD_COLUMNS, periods
        ),
    ]
    if not waves:
        return StudyResult([_why_no_wave(patient)], tables)
    notes = [_describe_waves(waves), *map(_describe_test, tests), *_caveats(waves, fits, periods)]
    charts = [_icp_chart(patient, waves)]
    if any(fit["valid"] for fit in fits):
        charts.append(_fits_chart(fits))
    charts.append(_periods_chart(periods))
    return StudyResult(notes, tables, charts)


def fit_rows(patient: PatientData, waves: Sequence[PlateauWave], *, matched: bool = False) -> list[TableRow]:
    """Fit each wave and the beats after it, giving rows whose `phase` is during and after.

    `waves` must be consecutive, because the beats after a wave end at the next one. With `matched`, the longer series
    is cut to the length of the shorter. A test needs that, because both d and the detection of volatility depend on
    the number of beats.
    """
    rows = []
    for wave, next_rise_us in zip(waves, _next_rises_us(waves), strict=True):
        end_us = min(wave.end_us, wave.start_us + _MAX_MEASURED_US)
        phases = {
            "during": _select_run(read_interval_runs(patient, wave.start_us, end_us)),
            "after": _select_run_after(patient, wave, next_rise_us),
        }
        lengths = [len(run) for run in phases.values() if isinstance(run, IntervalRun)]
        max_beats = min(lengths) if matched and lengths else None
        for phase, run in phases.items():
            cells = _fit_cells(patient, run.window(patient, stop=max_beats)) if isinstance(run, IntervalRun) else run
            rows.append({"wave": wave.number, "phase": phase} | _EMPTY_FIT | cells)
    return rows


def period_rows(patient: PatientData, waves: Sequence[PlateauWave]) -> list[TableRow]:
    """Measure each of `WAVE_PERIODS` for each wave, giving rows whose `phase` is baseline, wave or after.

    `waves` must be consecutive, because a period that overlaps another wave is left empty.
    """
    rows = []
    previous_fall_us = MIN_TIME_US
    for wave, next_rise_us in zip(waves, _next_rises_us(waves), strict=True):
        for period, (phase, start_us, end_us) in zip(WAVE_PERIODS, _period_spans(wave), strict=True):
            row = {"wave": wave.number, "period": period, "phase": phase, **patient.time_cells(start_us, end_us)}
            if phase == "after" and not wave.end_seen:
                row["reason"] = "end_not_seen"
            elif phase == "baseline" and not wave.start_seen:
                row["reason"] = "start_not_seen"
            elif phase != "wave" and (start_us < previous_fall_us or end_us > next_rise_us):
                row["reason"] = "other_wave"
            else:
                row |= {name: patient.mean(name, start_us, end_us) for name in PERIOD_CHANNELS}
                row |= _period_hrv_cells(patient, start_us, min(end_us, start_us + _MAX_MEASURED_US))
            rows.append(_EMPTY_PERIOD | row)
        previous_fall_us = wave.fall_us
    return rows


def period_panel_options(measure: str) -> PanelOptions:
    """Return the options of a panel whose ticks are `WAVE_PERIODS`, with the wave shaded."""
    title, unit = PERIOD_PANELS[measure]
    wave_x = WAVE_PERIODS.index("plw")
    return {"title": title, "y_label": unit, "log_y": unit == "ms²", "spans": [(wave_x - 0.5, wave_x + 0.5)]}


# Measurement


def _next_rises_us(waves: Sequence[PlateauWave]) -> list[int]:
    """Return, for each wave, the time at which the next one rises."""
    return [*(wave.rise_us for wave in waves[1:]), MAX_TIME_US] if waves else []


def _period_spans(wave: PlateauWave) -> list[tuple[str, int, int]]:
    """Return the phase, start and end of each of `WAVE_PERIODS`."""
    baseline_starts_us = range(wave.rise_us - _PERIODS_BEFORE * PERIOD_US, wave.rise_us, PERIOD_US)
    after_starts_us = range(wave.fall_us, wave.fall_us + _PERIODS_AFTER * PERIOD_US, PERIOD_US)
    return [
        *(("baseline", start_us, start_us + PERIOD_US) for start_us in baseline_starts_us),
        ("wave", wave.start_us, wave.end_us),
        *(("after", start_us, start_us + PERIOD_US) for start_us in after_starts_us),
    ]


def _select_run(runs: list[IntervalRun]) -> IntervalRun | TableRow:
    """Return the longest run if it is long enough to fit, or else the cells that say why there is no fit."""
    if not runs:
        return {"beats": 0, "reason": "no_beats"}
    longest = max(runs, key=len)
    if len(longest) >= MIN_SEGMENT_BEATS:
        return longest
    return {"beats": len(longest), "reason": "gap" if sum(map(len, runs)) >= MIN_SEGMENT_BEATS else "too_few_beats"}


def _select_run_after(patient: PatientData, wave: PlateauWave, next_rise_us: int) -> IntervalRun | TableRow:
    """Apply `_select_run` to the first 1024 intervals after a wave's fall."""
    if not wave.end_seen:
        return {"reason": "end_not_seen"}
    latest_us = wave.fall_us + HOUR_US
    beats = patient.read_beats(wave.fall_us, min(next_rise_us, latest_us))
    is_too_short = len(beats.times_us) <= MIN_SEGMENT_BEATS
    if is_too_short and next_rise_us < latest_us and _has_beats_just_before(patient, next_rise_us):
        return {"beats": max(len(beats.times_us) - 1, 0), "reason": "other_wave"}
    first_beats = Beats(**{name: column[: FULL_SEGMENT_BEATS + 1] for name, column in vars(beats).items()})
    return _select_run(interval_runs(first_beats, patient.heart))


def _has_beats_just_before(patient: PatientData, time_us: int) -> bool:
    return len(patient.read_beats(time_us - MINUTE_US, time_us).times_us) > 0


def _fit_cells(patient: PatientData, window: RrWindow) -> TableRow:
    """Fit a window. As in `windows.csv`, an invalid fit keeps its numbers."""
    fit = fit_window(window, patient.engine)
    return {
        **patient.time_cells(fit.start_us, fit.end_us),
        "beats": fit.beats,
        "short": None if fit.reason else fit.beats < FULL_SEGMENT_BEATS,
        "reason": fit.reason,
        **{name: fit.measures.get(name) for name in ("valid", *FIT_MEASURES)},
    }


def _period_hrv_cells(patient: PatientData, start_us: int, end_us: int) -> TableRow:
    """Measure the HRV of the longest run in a period. That run must cover half of the period."""
    runs = read_interval_runs(patient, start_us, end_us)
    if not runs:
        return {"beats": 0, "reason": "no_beats"}
    window = max(runs, key=len).window(patient)
    cells: TableRow = {"beats": len(window.rr_ms)}
    if 2 * (window.end_us - window.start_us) < end_us - start_us:
        return cells | {"reason": "gap"}
    if len(window.rr_ms) < _MIN_CLASSIC_BEATS:
        return cells | {"reason": "too_few_beats"}
    if window.withheld:
        return cells | {"reason": window.withheld}
    return cells | _classic_hrv_cells(window)


def _classic_hrv_cells(window: RrWindow) -> TableRow:
    try:
        classic = classic_measures(window.rr_ms, repaired=window.repaired)
    except ModelError:
        return {"reason": "cannot_be_modelled"}
    spectra = {"welch": classic.welch, "short_ar": classic.short_ar.powers if classic.short_ar else BandPowers()}
    values = {name: getattr(classic, name) for name in _TIME_DOMAIN_MEASURES}
    values |= {f"{spectrum}_{name}": getattr(powers, name) for spectrum, powers in spectra.items() for name in _POWERS}
    return {name: float(value) for name, value in values.items() if math.isfinite(value)}


def _wave_row(patient: PatientData, wave: PlateauWave) -> TableRow:
    edges = {"rise_s": patient.elapsed_s(wave.rise_us), "fall_s": patient.elapsed_s(wave.fall_us)}
    return {"wave": wave.number} | patient.time_cells(wave.start_us, wave.end_us) | edges | vars(wave)


def _test_during_against_after(matched_fits: list[TableRow]) -> list[TableRow]:
    """Test each of `TESTED_MEASURES`, over the waves whose two fits are both valid."""
    pairs = zip(matched_fits[::2], matched_fits[1::2], strict=True)
    valid_pairs = [(during, after) for during, after in pairs if during["valid"] and after["valid"]]
    if not valid_pairs:
        return []
    tests = []
    for measure in TESTED_MEASURES:
        differences = [during[measure] - after[measure] for during, after in valid_pairs]
        test = {
            "measure": measure,
            "median_during": median(during[measure] for during, _ in valid_pairs),
            "median_after": median(after[measure] for _, after in valid_pairs),
            "higher_during": sum(difference > 0 for difference in differences),
            **stats.signed_rank_test(differences),
        }
        tests.append(test)
    return stats.with_bonferroni(tests)


# Notes


def _why_no_wave(patient: PatientData) -> str:
    _, icp = patient.channel("icp")
    if not len(icp):
        return "There is no ICP, so plateau waves cannot be found."
    return (
        "No plateau wave was found: ICP never stayed at or above 40 mmHg for 1 min. "
        f"Its highest 10 s mean is {icp.max():.1f} mmHg."
    )


def _describe_waves(waves: list[PlateauWave]) -> str:
    confirmed = sum(wave.confirmed for wave in waves) or "None"
    return (
        f"Found {format_count(len(waves), 'wave')} of ICP at or above 40 mmHg for 1 min or more. "
        f"{confirmed} lasted the 5 min that confirm a plateau wave."
    )


def _describe_test(test: TableRow) -> str:
    if test["p"] is None:
        verdict = f"A test needs {stats.MIN_PAIRS} such waves."
    else:
        significance = "significant" if test["significant"] else "not significant"
        verdict = f"The difference is {significance} (corrected p = {test['p_adjusted']:.2g})."
    return (
        f"With equal numbers of beats, the median {TESTED_MEASURES[test['measure']]} is {test['median_during']:.2f} "
        f"during a wave and {test['median_after']:.2f} after it. It is higher during the wave in "
        f"{test['higher_during']} of {format_count(test['n'], 'wave')} with two valid fits. {verdict}"
    )


def _caveats(waves: list[PlateauWave], fits: list[TableRow], periods: list[TableRow]) -> list[str]:
    notes = []
    if count := sum((wave.own_start and wave.start_seen) or (wave.own_end and wave.end_seen) for wave in waves):
        notes.append(
            f"For {format_count(count, 'wave')}, ICP did not go below 20 mmHg before or after the wave. "
            "The wave's own edge is used there in place of the rise or the fall."
        )
    if count := sum(not (wave.start_seen and wave.end_seen) for wave in waves):
        notes.append(
            f"For {format_count(count, 'wave')}, ICP is missing at the start or the end. That side is left empty."
        )
    if count := sum(bool(fit["short"]) for fit in fits):
        notes.append(
            f"A fit of fewer than {FULL_SEGMENT_BEATS} beats is less precise, and is marked as short. "
            f"This applies to {format_count(count, 'fit')}."
        )
    if count := sum(period["reason"] == "other_wave" for period in periods):
        notes.append(
            f"A period that overlaps another wave is left empty. This applies to {format_count(count, 'period')}."
        )
    if failures := Counter(_REASON_PHRASES[fit["reason"]] for fit in fits if not fit["valid"]):
        listed = ", ".join(f"{count} {phrase}" for phrase, count in failures.most_common())
        notes.append(f"These fits are left out: {listed}.")
    return notes


# Charts


def _icp_chart(patient: PatientData, waves: Sequence[PlateauWave]) -> Chart:
    times_us, icp = patient.channel("icp")
    span_us = times_us[-1] - times_us[0]
    unit, unit_us = ("Hours", HOUR_US) if span_us > 3 * HOUR_US else ("Minutes", MINUTE_US)
    thinned = TrendTable(["icp"], times_us, icp[:, None]).downsample(_MAX_ICP_POINTS)
    # A NaN breaks the line at each gap that is wide enough to see.
    gap_ends_us = times_us[1:][np.diff(times_us) > max(MAX_GAP_US, span_us // _MAX_ICP_POINTS)]
    gap_rows = np.searchsorted(thinned.times_us, gap_ends_us)
    x = (np.insert(thinned.times_us, gap_rows, gap_ends_us) - patient.start_us) / unit_us
    y = np.insert(thinned.values[:, 0], gap_rows, np.nan)
    panel = LinePanel(
        title="ICP",
        x_label=f"{unit} from the start",
        y_label="mmHg",
        levels=(NORMAL_ICP_MMHG, HIGH_ICP_MMHG),
        spans=[
            ((wave.start_us - patient.start_us) / unit_us, (wave.end_us - patient.start_us) / unit_us) for wave in waves
        ],
        series={"": (x, y)},
    )
    return Chart("icp", "ICP, with each wave shaded. The dashed lines are at 20 and 40 mmHg.", [panel])


def _fits_chart(fits: Sequence[TableRow]) -> Chart:
    rows = [fit if fit["valid"] else {"wave": fit["wave"]} for fit in fits]
    levels = {"d": DEFAULT_THRESHOLDS.hrv_d, "u_plus_v": DEFAULT_THRESHOLDS.hrv_u_plus_v}
    panels = [
        _waves_panel(rows, measure, ("During", "After"), title=label, levels=[levels[measure]])
        for measure, label in TESTED_MEASURES.items()
    ]
    title = (
        "The valid fits during and after each wave. "
        "The dashed lines are at d = 0.54 and u + v = 0.9, from Almeida et al. (2017)."
    )
    return Chart("fits", title, panels)


def _periods_chart(periods: Sequence[TableRow]) -> Chart:
    panels = [
        _waves_panel(periods, measure, WAVE_PERIODS, **period_panel_options(measure))
        for measure in PERIOD_PANELS
        if measure == "icp" or any(row[measure] is not None for row in periods)
    ]
    title = "Periods of 5 min: b1 to b6 lead up to the rise of ICP, plw is the wave, and a1 to a12 follow its fall."
    return Chart("periods", title, panels)


def _waves_panel(
    rows: Sequence[TableRow], measure: str, ticks: Sequence[str], **options: Unpack[PanelOptions]
) -> LinePanel:
    """Plot the median of all waves at each tick, over a grey line for each of the first waves."""
    by_wave = [[row.get(measure) for row in group] for _, group in groupby(rows, lambda row: row["wave"])]
    by_tick = ([value for value in values if value is not None] for values in zip(*by_wave, strict=True))
    medians = np.array([median(values) if values else None for values in by_tick], float)
    x = np.arange(len(ticks))
    if len(by_wave) == 1:
        return LinePanel(ticks=ticks, series={"": (x, medians)}, **options)
    drawn = "each wave" if len(by_wave) <= _MAX_DRAWN_WAVES else f"the first {_MAX_DRAWN_WAVES}"
    background = [(x, np.array(values, float)) for values in by_wave[:_MAX_DRAWN_WAVES]]
    series = {f"Median across waves; in grey, {drawn}": (x, medians)}
    return LinePanel(ticks=ticks, series=series, background=background, **options)
