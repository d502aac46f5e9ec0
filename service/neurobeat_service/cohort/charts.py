"""The figures of the group studies, after those of the 2014 and 2016 papers."""

from collections.abc import Mapping, Sequence

import numpy as np

from neurobeat_service.cohort.groups import Grouped, by_group
from neurobeat_service.cohort.measures import MEASURES, MODEL_CLASSES, PERIODS, SHOWN
from neurobeat_service.cohort.measuring import segment_from
from neurobeat_service.cohort.people import Person
from neurobeat_service.studies.charts import WHISKERS, Bars, Boxes, Chart, Lines, spread
from neurobeat_service.studies.windows import spread_of, valid
from neurobeat_streaming.core.chunks import HOUR_US

MOST_PEOPLE = 60
_MOST_COURSES = 4
_BOXED = ("d", "d_vlf", "u_plus_v", "u", "v", "share_volatility", "egarch_u", "egarch_v", "xi")


def group_boxes(grouped: Grouped, periods: Sequence[str]) -> Chart:
    def panel(measure: str) -> Boxes:
        values = [by_group(grouped, period, measure) for period in periods]
        series = {group: [spread(each[group]) for each in values] for group in values[0]}
        return Boxes(title=SHOWN[measure], ticks=[PERIODS[period] for period in periods], series=series)

    return Chart("groups", f"People's beat-weighted means. {WHISKERS}", [panel(name) for name in _BOXED], columns=3)


def model_classes(grouped: Grouped) -> Chart:
    shares = [by_group(grouped, "all", f"share_{name}") for name in MODEL_CLASSES]
    series = {group: [100 * each[group].mean() if len(each[group]) else None for each in shares] for group in shares[0]}
    ticks = ("ARFIMA alone", "With ARCH", "With GARCH", "Neither suffices")
    panel = Bars(y_label="% of beats", ticks=ticks, y_range=(0, 100), series=series)
    return Chart("classes", "The simplest model that explains a segment's variance, as a mean over people.", [panel])


def person_boxes(people: Sequence[Person]) -> Chart:
    def panel(measure: str) -> Boxes:
        boxes = [spread_of(valid(person.segments), measure) for person in people]
        series = {
            group: [box if person.group == group else None for person, box in zip(people, boxes, strict=True)]
            for group in sorted(dict.fromkeys(person.group for person in people), key=lambda group: not group)
        }
        ticks = [str(number + 1) for number in range(len(people))]
        return Boxes(title=SHOWN[measure], x_label="Person, in the manifest's order", ticks=ticks, series=series)

    return Chart("people", f"Each person's segments. {WHISKERS}", [panel(name) for name in ("d", "u", "v")], columns=1)


def typical_courses(groups: Mapping[str, list[Person]]) -> Chart:
    measured = (known for members in groups.values() if (known := [each for each in members if each.beats("all")]))
    typical = [sorted(known, key=_mean_d)[len(known) // 2] for known in measured][:_MOST_COURSES]
    titles = {"mean_rr_ms": "Mean RR, ms"} | {
        name: SHOWN[name] for name in ("d", "d_vlf", "egarch_u", "egarch_v", "xi")
    }
    panels = [
        Lines(title=title, x_label="Hours from the start", series=dict(_course(person, name) for person in typical))
        for name, title in titles.items()
    ]
    return Chart("courses", "Segment by segment, for the person of each group whose d is its median.", panels)


def _mean_d(person: Person) -> float:
    return float(person.means("all")[MEASURES.index("d")])


def _course(person: Person, measure: str) -> tuple[str, tuple[list[float], list[float]]]:
    result = max(person.results, key=lambda result: len(result["segments"]))
    segments = [segment_from(kept) for kept in result["segments"]]
    hours = [((each.start_us + each.end_us) / 2 - result["start_us"]) / HOUR_US for each in segments]
    values = np.array([each.measures[measure] if each.measures["valid"] else None for each in segments], np.float64)
    return f"{person.group}: {person.name}", (hours, values.tolist())
