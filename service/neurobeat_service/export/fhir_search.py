"""FHIR Observation search: the codes, the search parameters, and the queries that answer them.

Observations are not stored as such. Each is a 10 s mean or a window measure, and its id says where to find the value.
"""

import heapq
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta, tzinfo
from typing import Self

import numpy as np
from sqlalchemy import Connection, and_, select, true

from neurobeat_service.errors import UserError
from neurobeat_service.store import series
from neurobeat_service.store.database import Database
from neurobeat_service.store.points import Span
from neurobeat_service.store.rows import StayRow, WindowRow
from neurobeat_service.store.tables import CURRENT, stays
from neurobeat_service.times import to_us
from neurobeat_streaming.core.channels import CHANNELS
from neurobeat_streaming.core.chunks import MINUTE_US
from neurobeat_streaming.core.window_fit import MEASURE_DESCRIPTIONS, MEASURE_DISPLAYS

# A code system and a code in it.
Coding = tuple[str, str]

LOINC_SYSTEM = "http://loinc.org"
UCUM_SYSTEM = "http://unitsofmeasure.org"
CATEGORY_SYSTEM = "http://terminology.hl7.org/CodeSystem/observation-category"
CHANNEL_SYSTEM = "urn:neurobeat:channel"
WINDOW_SYSTEM = "urn:neurobeat:window"
STAY_SYSTEM = "urn:neurobeat:stay"

# The max number of Observations on a page.
MAX_COUNT = 1000
# The FHIR type and the description of each search parameter.
SEARCH_PARAMETERS = {
    "patient": ("reference", "The id of a stay. Each stay is one Patient."),
    "subject": ("reference", "The id of a stay. This is the same as `patient`."),
    "encounter": ("reference", "The id of a stay. Each stay is one Encounter."),
    "bed": ("token", "The name of a bed. The search covers its current stay."),
    "code": ("token", "A LOINC code, or the name of a channel or of a window measure."),
    "category": ("token", "`vital-signs` selects the channels that have a LOINC code."),
    "date": (
        "date",
        "A date or a time can have the prefix eq, ge, gt, le, lt, sa or eb. "
        "If it names no time zone, the site's is used.",
    ),
}

_LOINC_CODES = {(CHANNEL_SYSTEM, name): channel.loinc for name, channel in CHANNELS.items() if channel.loinc}
_LOINC_CODES[WINDOW_SYSTEM, "sdnn_ms"] = "80404-7"
_CHANNEL_TITLES = {name: channel.title for name, channel in CHANNELS.items() if channel.title}
_UCUM_CODES = {"mmHg": "mm[Hg]", "mmHg·h": "mm[Hg].h"}

_DATE_PARAMETER = re.compile(
    r"(?P<prefix>eq|ge|gt|le|lt|sa|eb)?(\d{4})(-\d\d)?(-\d\d)?"
    r"(?:(T\d\d:\d\d)(:\d\d)?(\.\d{1,6})?\d*(Z|[-+ ]\d\d:\d\d)?)?",
    re.ASCII,
)
# An Observation's id is the stay, then `c` and a channel or `w` and a window measure, then the time. FHIR allows at
# most 64 letters, digits, dashes and dots in an id, so the time is in base 36 and a dash stands for an underscore.
_OBSERVATION_ID = re.compile(r"([0-9a-f]{16})\.([cw])([a-z][a-z0-9-]{0,31})\.(-?[0-9a-z]{1,11})")
_ID_TIME_BASE = 36


@dataclass(frozen=True, order=True)
class Observable:
    """What an Observation measures: the 10 s mean of a channel, or a measure of a valid window."""

    system: str  # `CHANNEL_SYSTEM` or `WINDOW_SYSTEM`.
    name: str

    @property
    def codings(self) -> list[Coding]:
        """The LOINC code, if there is one, and then our own."""
        own = (self.system, self.name)
        loinc_code = _LOINC_CODES.get(own)
        return [(LOINC_SYSTEM, loinc_code), own] if loinc_code else [own]

    @property
    def categories(self) -> list[Coding]:
        """The Observation's categories. A channel that has a LOINC code is a vital sign."""
        is_vital_sign = self.system == CHANNEL_SYSTEM and (self.system, self.name) in _LOINC_CODES
        return [(CATEGORY_SYSTEM, "vital-signs")] if is_vital_sign else []

    @property
    def title(self) -> str:
        """The name to show to a person."""
        titles = _CHANNEL_TITLES if self.system == CHANNEL_SYSTEM else MEASURE_DESCRIPTIONS
        return titles.get(self.name, self.name)

    def value_quantity(self, value: float) -> dict[str, object]:
        """Build the FHIR Quantity for a value, with its UCUM unit. The unit `1` means dimensionless."""
        if self.system == WINDOW_SYSTEM:
            unit = MEASURE_DISPLAYS[self.name].unit or "1"
        elif self.name in _CHANNEL_TITLES:
            unit = CHANNELS[self.name].display.unit or "1"
        else:
            # An unknown channel is stored as it was sent, so its unit is unknown too.
            return {"value": value}
        return {"value": value, "unit": unit, "system": UCUM_SYSTEM, "code": _UCUM_CODES.get(unit, unit)}


# The window measures that are offered as Observations.
WINDOW_OBSERVABLES = [Observable(WINDOW_SYSTEM, name) for name in MEASURE_DISPLAYS]


@dataclass(frozen=True, order=True)
class ObservationKey:
    """The identity of an Observation. Search results are sorted by these fields, in this order."""

    time_us: int
    stay_id: str
    observable: Observable

    @classmethod
    def from_id(cls, text: str) -> Self | None:
        """Parse an Observation's id. Return None if the text does not have that form."""
        match = _OBSERVATION_ID.fullmatch(text)
        if not match:
            return None
        stay_id, system_letter, name, time_digits = match.groups()
        system = CHANNEL_SYSTEM if system_letter == "c" else WINDOW_SYSTEM
        return cls(int(time_digits, _ID_TIME_BASE), stay_id, Observable(system, name.replace("-", "_")))

    @property
    def id(self) -> str:
        """The Observation's FHIR id."""
        system_letter = "c" if self.observable.system == CHANNEL_SYSTEM else "w"
        name = self.observable.name.replace("_", "-")
        time_digits = np.base_repr(self.time_us, _ID_TIME_BASE).lower()
        return f"{self.stay_id}.{system_letter}{name}.{time_digits}"


@dataclass(frozen=True, order=True)
class StoredObservation:
    """A value from the database, with the key of its Observation."""

    key: ObservationKey
    value: float
    simulated: bool


@dataclass
class ObservationSearch:
    """The parsed parameters of a search.

    Each list has one set for each time that its parameter was given. The values in a set were joined by commas, and
    are alternatives. An Observation must match every set.
    """

    stays: list[set[str]] = field(default_factory=list)
    beds: list[set[str]] = field(default_factory=list)
    codes: list[set[str]] = field(default_factory=list)
    categories: list[set[str]] = field(default_factory=list)
    span: Span = field(default_factory=Span)
    count: int = 100  # The size of a page.
    is_descending: bool = False
    cursor: str | None = None  # The id of the last Observation on the previous page.

    def matches(self, observable: Observable) -> bool:
        """Return whether an observable passes the parameters `code` and `category`."""
        return _match_tokens(self.codes, observable.codings) and _match_tokens(self.categories, observable.categories)


@dataclass
class _StaySelection:
    """The observables that a search selects from one stay, and the time of their latest value."""

    observables: list[Observable] = field(default_factory=list)
    last_us: int = Span().start_us


def parse_search(parameters: Iterable[tuple[str, str]], zone: tzinfo) -> ObservationSearch:
    """Parse the query parameters of a search.

    An unknown parameter is refused, because ignoring a filter could return the values of other patients.
    """
    search = ObservationSearch()
    token_filters = {"bed": search.beds, "code": search.codes, "category": search.categories}
    for name, value in parameters:
        if not value.isprintable():
            raise UserError(f"The value of {name[:40]!r} holds a character that is not printable.")
        if name in ("patient", "subject", "subject:Patient", "encounter"):
            search.stays.append({reference.rpartition("/")[2] for reference in value.split(",")})
        elif name in token_filters:
            token_filters[name].append(set(value.split(",")))
        elif name == "date":
            search.span = _intersect(search.span, _parse_date(value, zone))
        elif name == "_count" and re.fullmatch("[1-9][0-9]{0,9}", value):
            search.count = min(int(value), MAX_COUNT)
        elif name == "_sort" and value in ("date", "-date"):
            search.is_descending = value == "-date"
        elif name == "_cursor":
            search.cursor = value
        elif name == "_pretty" or (name == "_format" and value.endswith("json")):
            continue
        else:
            parameter = f"{name}={value}"[:80]
            raise UserError(
                f"{parameter!r} is not supported. Use {', '.join(SEARCH_PARAMETERS)}, _count of 1 or more, "
                "_sort=date or _sort=-date."
            )
    return search


def read_observation(connection: Connection, key: ObservationKey) -> StoredObservation | None:
    """Read one Observation. Return None if it does not exist."""
    stay = connection.execute(select(stays).filter_by(id=key.stay_id)).first()
    if stay is None or (key.observable.system == WINDOW_SYSTEM and key.observable not in WINDOW_OBSERVABLES):
        return None
    instant = Span(key.time_us, key.time_us)
    return next(_read_values(connection, stay, [key.observable], instant, slice(None)), None)


def find_observations(database: Database, search: ObservationSearch) -> list[StoredObservation]:
    """Read a page of search results, in order. If another page follows, the list has one more than `search.count`."""
    span = search.span
    cursor = None
    if search.cursor is not None:
        cursor = ObservationKey.from_id(search.cursor)
        if cursor is None:
            raise UserError("That _cursor is not valid. To get the next page, follow the link `next` of a page.")
        remaining = Span(end_us=cursor.time_us) if search.is_descending else Span(cursor.time_us)
        span = _intersect(span, remaining)
    # One extra row shows whether a page follows. Another is needed as the row at the cursor may have been returned.
    max_rows = search.count + 2
    rows = slice(-max_rows, None) if search.is_descending else slice(max_rows)
    take_first = heapq.nlargest if search.is_descending else heapq.nsmallest

    page: list[StoredObservation] = []
    with database.reading() as connection:
        selections = _select_stays(connection, search)
        if not selections:
            return []
        stay_spans = [Span(stay.start_us, selection.last_us) for stay, selection in selections]
        data_span = Span(min(each.start_us for each in stay_spans), max(each.end_us for each in stay_spans))
        for part in _doubling_spans(_intersect(span, data_span), search.is_descending):
            for (stay, selection), stay_span in zip(selections, stay_spans, strict=True):
                values = _read_values(connection, stay, selection.observables, _intersect(part, stay_span), rows)
                new = [value for value in values if _is_past_cursor(value.key, cursor, search.is_descending)]
                if new:
                    page = take_first(search.count + 1, page + new)
            if len(page) > search.count:
                break
    return page


def _match_tokens(filters: list[set[str]], codings: list[Coding]) -> bool:
    """Return whether every filter has a token that matches a coding, as `code`, `system|code` or `system|`."""
    tokens = {token for system, code in codings for token in (code, f"{system}|{code}", f"{system}|")}
    return all(alternatives & tokens for alternatives in filters)


def _parse_date(value: str, zone: tzinfo) -> Span:
    """Convert the value of a `date` parameter to the span of time that it selects."""
    match = _DATE_PARAMETER.fullmatch(value)
    try:
        if not match:
            raise ValueError
        start, stop = _implied_period(match, zone)
        start_us = to_us(start)
        stop_us = to_us(stop)
    except (ValueError, OverflowError):
        raise UserError(
            f"{value[:60]!r} is not a date. Write it as ge2026-01-05T08:00:00Z. {SEARCH_PARAMETERS['date'][1]}"
        ) from None
    prefix = match["prefix"]
    if prefix == "ge":
        return Span(start_us)
    if prefix == "le":
        return Span(end_us=stop_us - 1)
    if prefix in ("gt", "sa"):
        return Span(stop_us)
    if prefix in ("lt", "eb"):
        return Span(end_us=start_us - 1)
    return Span(start_us, stop_us - 1)


def _implied_period(match: re.Match[str], zone: tzinfo) -> tuple[datetime, datetime]:
    """Return the start and the exclusive end of a date. It covers all of its last unit: `2026-01` is a whole month."""
    _, year, month, day, hour_minute, second, fraction, offset = match.groups("")
    if hour_minute and not day:
        raise ValueError
    # In a query string, a plus sign that was not escaped arrives as a space.
    offset = offset.replace(" ", "+")
    time_of_day = f"{hour_minute or 'T00:00'}{second}{fraction}{offset}"
    start = datetime.fromisoformat(f"{year}{month or '-01'}{day or '-01'}{time_of_day}")
    if not offset:
        start = start.replace(tzinfo=zone)
    if not day:
        in_next_period = start + timedelta(days=31 if month else 366)
        return start, in_next_period.replace(day=1)
    if fraction:
        decimal_places = len(fraction) - len(".")
        length = timedelta(seconds=10.0**-decimal_places)
    elif second:
        length = timedelta(seconds=1)
    elif hour_minute:
        length = timedelta(minutes=1)
    else:
        length = timedelta(days=1)
    return start, start + length


def _select_stays(connection: Connection, search: ObservationSearch) -> list[tuple[StayRow, _StaySelection]]:
    """Find the stays that match a search and have values of an observable that it selects."""
    id_filters = [stays.c.id.in_(ids) for ids in search.stays]
    bed_filters = [and_(CURRENT, stays.c.bed.in_(beds)) for beds in search.beds]
    which_stays = and_(true(), *id_filters, *bed_filters)
    selections: dict[str, _StaySelection] = defaultdict(_StaySelection)

    def select_if_matching(stay_id: str, observable: Observable, last_us: int) -> None:
        if search.matches(observable):
            selection = selections[stay_id]
            selection.observables.append(observable)
            selection.last_us = max(selection.last_us, last_us)

    for mean in series.latest_means(connection, which_stays):
        select_if_matching(mean.stay, Observable(CHANNEL_SYSTEM, mean.channel), mean.end_us)
    for window in series.latest_windows(connection, which_stays):
        for observable in WINDOW_OBSERVABLES:
            select_if_matching(window.stay, observable, window.end_us)
    stay_rows = connection.execute(select(stays).where(which_stays))
    return [(stay, selections[stay.id]) for stay in stay_rows if stay.id in selections]


def _doubling_spans(span: Span, is_descending: bool) -> Iterator[Span]:
    """Divide a span into parts that double in length.

    A page then costs little where the values are dense, and a gap of years takes only a few parts.
    """
    covered_us = 0
    length_us = MINUTE_US
    while covered_us <= span.end_us - span.start_us:
        start_us = span.end_us - covered_us - length_us + 1 if is_descending else span.start_us + covered_us
        yield _intersect(span, Span(start_us, start_us + length_us - 1))
        covered_us += length_us
        length_us *= 2


def _read_values(
    connection: Connection, stay: StayRow, observables: list[Observable], span: Span, rows: slice
) -> Iterator[StoredObservation]:
    """Read a stay's values in a span. `rows` is applied to each observable's values separately."""
    if span.end_us < span.start_us:
        return
    channels = [observable.name for observable in observables if observable.system == CHANNEL_SYSTEM]
    if channels:
        trends = series.trends_in(connection, stay.id, span, channels)
        for channel, column in zip(trends.channels, trends.values.T, strict=True):
            for row in np.flatnonzero(~np.isnan(column))[rows]:
                key = ObservationKey(int(trends.times_us[row]), stay.id, Observable(CHANNEL_SYSTEM, channel))
                yield StoredObservation(key, float(column[row]), stay.simulated)
    measures = [observable for observable in observables if observable.system == WINDOW_SYSTEM]
    if measures:
        windows: Sequence[WindowRow] = series.windows_in(connection, stay.id, span)
        valid_windows = [window for window in windows if window.measures["valid"]]
        for measure in measures:
            values = [(window.end_us, window.measures.get(measure.name)) for window in valid_windows]
            present = [(end_us, value) for end_us, value in values if isinstance(value, int | float)]
            for end_us, value in present[rows]:
                yield StoredObservation(ObservationKey(end_us, stay.id, measure), value, stay.simulated)


def _is_past_cursor(key: ObservationKey, cursor: ObservationKey | None, is_descending: bool) -> bool:
    if cursor is None:
        return True
    return key < cursor if is_descending else key > cursor


def _intersect(first: Span, second: Span) -> Span:
    return Span(max(first.start_us, second.start_us), min(first.end_us, second.end_us))
