"""The share of volatile windows in each 24 h, split at zero flow: the chapter's Figure 8."""

from collections.abc import Sequence
from itertools import groupby

from neurobeat_service.research import stats
from neurobeat_service.research.events import ZERO_FLOW
from neurobeat_service.research.output import Bars, Chart, Row, Table
from neurobeat_service.research.patient import PatientData
from neurobeat_service.research.studies.inputs import Draft, Inquiry
from neurobeat_service.research.windows import VOLATILE, is_volatile, separate, share, valid, why_none_valid, within
from neurobeat_streaming.core.chunks import DAY_US
from neurobeat_streaming.core.window_fit import WindowFit
from neurobeat_streaming.readers.errors import counted

_DAYS = ("day", "zero_flow", "time", "elapsed_s", "duration_s", "windows", "valid", "volatile", "volatile_share")
_TEST = ("share_before", "share_after", "n_before", "n_after", "p", "significant")
_LEGEND = {None: "", "before": "Before zero flow", "after": "After zero flow"}


def study(inquiry: Inquiry) -> Draft:
    subject, windows = inquiry.subject, inquiry.windows
    mark_us = next((event.start_us for event in subject.events if event.kind == ZERO_FLOW), None)
    sides: dict[str | None, Sequence[WindowFit]] = {None: windows}
    if mark_us is not None:
        sides = {"before": within(windows, end_us=mark_us), "after": within(windows, start_us=mark_us)}
    days = [row for side, some in sides.items() for row in _days(subject, side, some)]
    tests = [] if mark_us is None else _test(valid(sides["before"]), valid(sides["after"]))
    tables = [
        Table.of("days", f"Valid windows with u + v ≥ {VOLATILE}, in each 24 h from the start", _DAYS, days),
        Table.of("tests", "Before and after zero flow; the test counts windows that do not overlap", _TEST, tests),
    ]
    if not (good := valid(windows)):
        return Draft([why_none_valid(windows)], tables)
    overall = f"Of {counted(len(good), 'valid window')}, {_share(good):.0%} are volatile, with u + v ≥ {VOLATILE}."
    split = "No zero flow is marked." if mark_us is None else _finding(subject.spoken(mark_us), tests[0])
    notes = [f"{overall} {split}", f"{inquiry.basis} The share describes the heart rate, and diagnoses nothing."]
    return Draft(notes, tables, [_chart(days)] if days else [])


def _is_volatile(window: WindowFit) -> bool:
    return is_volatile(window.measures)


def _share(windows: Sequence[WindowFit]) -> float | None:
    return share(filter(_is_volatile, windows), windows)


def _days(subject: PatientData, side: str | None, windows: Sequence[WindowFit]) -> list[Row]:
    rows = []
    for day, group in groupby(windows, lambda window: (window.end_us - 1 - subject.start_us) // DAY_US):
        good = valid(some := list(group))
        span = subject.span(max(some[0].start_us, subject.start_us + day * DAY_US), some[-1].end_us)
        counts = {"windows": len(some), "valid": len(good), "volatile": sum(map(_is_volatile, good))}
        rows.append({"day": day + 1, "zero_flow": side, **span, **counts, "volatile_share": _share(good)})
    return rows


def _test(before: list[WindowFit], after: list[WindowFit]) -> list[Row]:
    test = stats.shift(*([_is_volatile(window) for window in separate(side)] for side in (before, after)))
    return stats.judged([{"share_before": _share(before), "share_after": _share(after), **test}])


def _finding(time: str, test: Row) -> str:
    if empty := [side for side in ("before", "after") if test[f"share_{side}"] is None]:
        return f"Zero flow is marked at {time}, but no valid window lies wholly {' or '.join(empty)} it."
    shares = f"Zero flow is marked at {time}: {test['share_before']:.0%} before it and {test['share_after']:.0%} after"
    if test["p"] is None:
        return f"{shares}. A test needs {stats.FEWEST_WINDOWS} valid windows that do not overlap on each side."
    verdict = "beyond" if test["significant"] else "within"
    return f"{shares}, a difference {verdict} chance and slow drift (p = {test['p']:.2g})."


def _chart(rows: list[Row]) -> Chart:
    days = sorted({row["day"] for row in rows})
    series: dict[str, list[float | None]] = {_LEGEND[row["zero_flow"]]: [None] * len(days) for row in rows}
    for row in rows:
        if row["valid"]:
            series[_LEGEND[row["zero_flow"]]][days.index(row["day"])] = 100 * row["volatile_share"]
    bars = Bars(
        title="Volatile windows",
        x_label="Day (24 h from the start)",
        y_label="% of valid windows",
        ticks=list(map(str, days)),
        y_range=(0, 100),
        series=series,
    )
    return Chart("shares", f"The share of valid windows with u + v ≥ {VOLATILE}, day by day.", [bars])
