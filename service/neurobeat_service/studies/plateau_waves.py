"""Each plateau wave: the chapter's Table 2, and the 2015 paper's periods."""

from collections import Counter
from statistics import median

from neurobeat_service.studies import testing
from neurobeat_service.studies.drafts import Draft, Inquiry
from neurobeat_service.studies.findings import Row, Table
from neurobeat_service.studies.subject import Subject
from neurobeat_service.studies.wave_charts import fits_chart, icp_chart, periods_chart
from neurobeat_service.studies.wave_rows import CHANNELS, FIT_MEASURES, PERIOD_MEASURES, fit_rows, period_rows
from neurobeat_service.studies.waves import Wave, find_waves
from neurobeat_streaming.core.heart import REASONS
from neurobeat_streaming.readers.errors import counted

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
_TESTS = ("measure", "n", "median_during", "median_after", "higher_during", *testing.VERDICT)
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
    tests = testing.judged([_test(pairs, measure) for measure in _TESTED]) if pairs else []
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


def _wave_row(subject: Subject, wave: Wave) -> Row:
    edges = {"rise_s": subject.elapsed_s(wave.rise_us), "fall_s": subject.elapsed_s(wave.fall_us)}
    return {"wave": wave.number} | subject.span(wave.start_us, wave.end_us) | edges | vars(wave)


def _test(pairs: list[tuple[Row, Row]], measure: str) -> Row:
    during, after = ([pair[k][measure] for pair in pairs] for k in (0, 1))
    differences = [one - other for one, other in zip(during, after, strict=True)]
    medians = {"median_during": median(during), "median_after": median(after)}
    higher = sum(difference > 0 for difference in differences)
    return {"measure": measure, **medians, "higher_during": higher, **testing.paired(differences)}


def _why_none(subject: Subject) -> str:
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
        verdict = f"A test needs {testing.FEWEST_PAIRS} such waves."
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
