"""The report's cards and tables of numbers, as HTML."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from html import escape

import numpy as np

from neurobeat_service.reporting.course import Course, condition, label
from neurobeat_service.times import duration
from neurobeat_streaming.core.trends import trend_unit
from neurobeat_streaming.core.trends.grid import STEP_S, STEP_US

_CARDED_DIGITS = {"icp": 0, "cpp": 0, "pbto2": 0, "hr": 0, "prx": 2}


def cards(course: Course) -> str:
    means = [
        _card(name, own.mean(), own.min(), own.max(), digits)
        for name, digits in _CARDED_DIGITS.items()
        if (own := course.means.get(name)) is not None
    ]
    quartiles = {name: np.percentile(own, [25, 50, 75]) for name, own in course.valid_measures().items()}
    medians = [_card(name, middle, low, high, 2) for name, (low, middle, high) in quartiles.items()]
    groups = {"Mean and range of the 10 s means": means, "Median and quartiles of the valid windows": medians}
    shown = "".join(f"<div><p>{title}</p><ul>{''.join(own)}</ul></div>" for title, own in groups.items() if own)
    lack = "" if medians else f"<p>There is no d, u+v, LFn or HFn. {escape(course.why_none_valid())}</p>"
    return f'<div class="cards">{shown}</div>{lack}'


def excursions(course: Course) -> str:
    rows = [
        _share_row(
            condition(item), duration(item.duration_s), item.duration_s / STEP_S / len(course.means[item.channel])
        )
        for item in course.handover.excursions
    ]
    note = "Shares are of the time that the channel has a value."
    if (dose := course.handover.icp_dose) is not None:
        note += f" The ICP dose, or area above 22 mmHg, is <b>{dose:.1f} mmHg·h</b>."
    return _box("Time past the thresholds", rows, note) if rows else ""


def heart_quality(course: Course) -> str:
    graded_s = {grade: seconds for grade, seconds in course.usage_s.items() if seconds >= 0.5}
    counted = {"Windows": course.window_fates(), "Beats": +course.beat_counts}
    boxes = [_breakdown(title, counts, "{:,}".format) for title, counts in counted.items() if counts]
    return "".join([_breakdown("Heart signal", graded_s, duration) if graded_s else "", *boxes])


def channel_rows(course: Course) -> str:
    rows = []
    for name, values in course.means.items():
        if name != "icp_dose":  # A running total has no range to speak of.
            covered = min(len(values) * STEP_US / max(course.duration_us, 1), 1)
            extent = [_number(value, 2) for value in (values.min(), values.mean(), values.max())]
            rows.append(_row(label(name), [trend_unit(name) or "", *extent, _share(covered)]))
    return "".join(rows) or '<tr><td colspan="6">No channel has a value.</td></tr>'


def _card(name: str, middle: float, low: float, high: float, digits: int) -> str:
    heading, extent = (
        f"{label(name)} <small>{trend_unit(name) or ''}</small>",
        f"{_number(low, digits)} to {_number(high, digits)}",
    )
    return f"<li>{heading}<b>{_number(middle, digits)}</b><small>{extent}</small></li>"


def _breakdown(title: str, amounts: Mapping[str, float], written: Callable[[float], str]) -> str:
    total = sum(amounts.values())
    rows = [
        _share_row(kind.replace("_", " ").capitalize(), written(amount), amount / total)
        for kind, amount in Counter(amounts).most_common()
    ]
    return _box(f"{title}: {written(total)}", rows)


def _box(title: str, rows: list[str], note_html: str = "") -> str:
    table = f"<table>{''.join(rows)}</table>" if rows else ""
    return f'<div class="box"><h3>{title}</h3>{table}{note_html and f"<p>{note_html}</p>"}</div>'


def _share_row(name: str, amount: str, share: float) -> str:
    return _row(name, [amount, _share(share)])


def _row(name: str, cells_html: Iterable[str]) -> str:
    return f'<tr><th scope="row">{escape(name)}</th>{"".join(f"<td>{cell}</td>" for cell in cells_html)}</tr>'


def _share(share: float) -> str:
    """Rounding never makes some look like none, or most like all."""
    text = "&lt;0.1%" if 0 < share < 0.001 else "&gt;99.9%" if 0.999 < share < 1 else f"{share:.1%}"
    return f'{text}<span class="bar" style="--share: {share:.1%}"></span>'


def _number(value: float, digits: int) -> str:
    return f"{value:z.{digits}f}".replace("-", "\N{MINUS SIGN}")
