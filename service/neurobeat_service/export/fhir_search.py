"""What an Observation can be of, and its codes.

The parameters of a search. Values joined by commas are alternatives, and repeated parameters must all hold.

Finds Observations in the store. They are not kept as such: an id says where its value is.
"""

import heapq
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields
from datetime import datetime, timedelta, tzinfo
from typing import Any, Self

import numpy as np
from sqlalchemy import Connection, and_, select, true

from neurobeat_models import Measures
from neurobeat_service.errors import UserError
from neurobeat_service.store import series
from neurobeat_service.store.database import Database
from neurobeat_service.store.series import Span
from neurobeat_service.store.tables import CURRENT, stays
from neurobeat_service.times import to_us
from neurobeat_streaming.core.trends import trend_unit
from neurobeat_streaming.core.trends.grid import EPOCH_US

LOINC = "http://loinc.org"
UCUM = "http://unitsofmeasure.org"
CATEGORIES = "http://terminology.hl7.org/CodeSystem/observation-category"
CHANNELS, WINDOWS, STAYS = "urn:neurobeat:channel", "urn:neurobeat:window", "urn:neurobeat:stay"

_LOINC_CODES = {
    (CHANNELS, "hr"): "8867-4",
    (CHANNELS, "icp"): "60956-0",
    (CHANNELS, "cpp"): "61017-0",
    (CHANNELS, "abp"): "8478-0",
    (CHANNELS, "etco2"): "19891-1",
    (WINDOWS, "sdnn_ms"): "80404-7",
}
_CHANNEL_TITLES = {
    "hr": "Heart rate",
    "icp": "Intracranial pressure",
    "cpp": "Cerebral perfusion pressure",
    "abp": "Mean arterial pressure",
    "etco2": "End-tidal carbon dioxide",
    "pbto2": "Brain tissue oxygen tension",
    "amp": "Pulse amplitude of ICP",
    "prx": "Pressure reactivity index",
    "rap": "Correlation of ICP with its pulse amplitude",
    "cppopt": "Optimal cerebral perfusion pressure",
    "icp_dose": "ICP dose above 22 mmHg",
}
_MEASURE_TITLES = {field.name: field.metadata["description"] for field in fields(Measures)}
_UCUM_CODES = {"mmHg": "mm[Hg]", "mmHg·h": "mm[Hg].h"}


@dataclass(frozen=True, order=True)
class Quantity:
    """A channel's 10 s mean, or a measure of a valid window."""

    system: str
    name: str

    @property
    def tokens(self) -> list[tuple[str, str]]:
        loinc = _LOINC_CODES.get((self.system, self.name))
        return [*([(LOINC, loinc)] if loinc else []), (self.system, self.name)]

    @property
    def categories(self) -> list[tuple[str, str]]:
        return [(CATEGORIES, "vital-signs")] if self.system == CHANNELS and len(self.tokens) > 1 else []

    @property
    def title(self) -> str:
        return (_CHANNEL_TITLES if self.system == CHANNELS else _MEASURE_TITLES).get(self.name, self.name)

    def of(self, value: float) -> dict[str, Any]:
        """A channel that we do not know is kept as sent, so its unit is not known either."""
        if self.system == WINDOWS:
            label = "ms" if self.name.endswith("_ms") else "1"
        elif self.name in _CHANNEL_TITLES:
            label = trend_unit(self.name) or "1"
        else:
            return {"value": value}
        return {"value": value, "unit": label, "system": UCUM, "code": _UCUM_CODES.get(label, label)}


MEASURED = [
    Quantity(WINDOWS, name) for name in ("d", "d_vlf", "u", "v", "u_plus_v", "lfn", "hfn", "sdnn_ms", "rmssd_ms")
]

MAX_COUNT = 1000
SEARCHABLE = {
    "patient": ("reference", "A stay's id."),
    "subject": ("reference", "The same."),
    "encounter": ("reference", "The same."),
    "bed": ("token", "A bed, for its current stay."),
    "code": ("token", "A LOINC code, or the name of a channel or measure."),
    "category": ("token", "vital-signs, for the channels with a LOINC code."),
    "date": ("date", "With the prefix eq, ge, gt, le, lt, sa or eb. With no zone, in the site's."),
}

_DATE = re.compile(
    r"(eq|ge|gt|le|lt|sa|eb)?(\d{4})(-\d\d)?(-\d\d)?(?:(T\d\d:\d\d)(:\d\d)?(\.\d{1,6})?\d*(Z|[-+ ]\d\d:\d\d)?)?",
    re.ASCII,
)


@dataclass
class Search:
    """Each of the lists holds one set of alternatives for each time that its parameter was given."""

    stays: list[set[str]] = field(default_factory=list)
    beds: list[set[str]] = field(default_factory=list)
    codes: list[set[str]] = field(default_factory=list)
    categories: list[set[str]] = field(default_factory=list)
    span: Span = field(default_factory=Span)
    count: int = 100
    is_descending: bool = False
    after: str | None = None

    def wants(self, quantity: Quantity) -> bool:
        return _all_match(self.codes, quantity.tokens) and _all_match(self.categories, quantity.categories)


def parse(parameters: Iterable[tuple[str, str]], zone: tzinfo) -> Search:
    """An unknown parameter is refused. To pass over a filter would answer with other patients' values."""
    search = Search()
    lists = {"bed": search.beds, "code": search.codes, "category": search.categories}
    for name, value in parameters:
        if not value.isprintable():
            raise UserError(f"{name[:40]!r} holds a character that no value has.")
        if name in ("patient", "subject", "subject:Patient", "encounter"):
            search.stays.append({reference.rpartition("/")[2] for reference in value.split(",")})
        elif name in lists:
            lists[name].append(set(value.split(",")))
        elif name == "date":
            search.span = overlap(search.span, _span(value, zone))
        elif name == "_count" and re.fullmatch("[1-9][0-9]{0,9}", value):
            search.count = min(int(value), MAX_COUNT)
        elif name == "_sort" and value in ("date", "-date"):
            search.is_descending = value == "-date"
        elif name == "_cursor":
            search.after = value
        elif name != "_pretty" and not (name == "_format" and value.endswith("json")):
            raise UserError(
                f"{f'{name}={value}'[:80]!r} is not supported. Use {', '.join(SEARCHABLE)}, _count from 1, "
                "_sort=date or _sort=-date."
            )
    return search


def overlap(first: Span, second: Span) -> Span:
    return Span(max(first.start_us, second.start_us), min(first.end_us, second.end_us))


def _all_match(wanted: list[set[str]], tokens: list[tuple[str, str]]) -> bool:
    spellings = {text for system, code in tokens for text in (code, f"{system}|{code}", f"{system}|")}
    return all(alternatives & spellings for alternatives in wanted)


def _span(value: str, zone: tzinfo) -> Span:
    try:
        if not (parts := _DATE.fullmatch(value)):
            raise ValueError
        first_us, next_us = (to_us(moment) for moment in _covered(parts, zone))
    except (ValueError, OverflowError):
        raise UserError(
            f"{value[:60]!r} is not a date. Write it as ge2026-01-05T08:00:00Z. {SEARCHABLE['date'][1]}"
        ) from None
    after, before = Span(next_us), Span(end_us=first_us - 1)
    spans = {"ge": Span(first_us), "le": Span(end_us=next_us - 1), "gt": after, "sa": after, "lt": before, "eb": before}
    return spans.get(parts[1], Span(first_us, next_us - 1))


def _covered(parts: re.Match[str], zone: tzinfo) -> tuple[datetime, datetime]:
    """A date stands for all of its last unit: `2026-01` is the whole month."""
    _, year, month, day, minute, second, fraction, offset = parts.groups("")
    if minute and not day:
        raise ValueError
    # In a query, an unescaped plus arrives as a space.
    clock = f"{minute or 'T00:00'}{second}{fraction}{offset.replace(' ', '+')}"
    first = datetime.fromisoformat(f"{year}{month or '-01'}{day or '-01'}{clock}")
    first = first if offset else first.replace(tzinfo=zone)
    if not day:
        return first, (first + timedelta(days=31 if month else 366)).replace(day=1)
    length_s = 10.0 ** (1 - len(fraction)) if fraction else 1 if second else 60 if minute else 86_400
    return first, first + timedelta(seconds=length_s)


# An id has at most 64 letters, digits, dashes and dots. So the time is in base 36, and a dash stands for `_`.
_ID = re.compile(r"([0-9a-f]{16})\.([cw])([a-z][a-z0-9-]{0,31})\.(-?[0-9a-z]{1,11})")


@dataclass(frozen=True, order=True)
class Key:
    time_us: int
    stay: str
    quantity: Quantity

    @classmethod
    def of(cls, text: str) -> Self | None:
        if not (parts := _ID.fullmatch(text)):
            return None
        quantity = Quantity(CHANNELS if parts[2] == "c" else WINDOWS, parts[3].replace("-", "_"))
        return cls(int(parts[4], 36), parts[1], quantity)

    @property
    def id(self) -> str:
        name = ("c" if self.quantity.system == CHANNELS else "w") + self.quantity.name.replace("_", "-")
        return f"{self.stay}.{name}.{np.base_repr(self.time_us, 36).lower()}"


@dataclass(frozen=True, order=True)
class Found:
    key: Key
    value: float
    simulated: bool


@dataclass
class _Source:
    """A stay, the quantities wanted of it, and when it last had one."""

    quantities: list[Quantity] = field(default_factory=list)
    last_us: int = Span().start_us


def read(connection: Connection, key: Key) -> Found | None:
    stay = connection.execute(select(stays).filter_by(id=key.stay)).first()
    if stay is None or (key.quantity.system == WINDOWS and key.quantity not in MEASURED):
        return None
    return next(_values(connection, stay, [key.quantity], Span(key.time_us, key.time_us), slice(None)), None)


def find(database: Database, search: Search) -> list[Found]:
    """In order, and one more than `count` if a page follows."""
    span, after = search.span, Key.of(search.after or "")
    if after:
        span = overlap(span, Span(end_us=after.time_us) if search.is_descending else Span(after.time_us))
    elif search.after is not None:
        raise UserError("That _cursor is not one of ours. Follow the link `next` of a page.")
    # The row at the cursor may have been given out already.
    rows = slice(-search.count - 2, None) if search.is_descending else slice(search.count + 2)
    best = heapq.nlargest if search.is_descending else heapq.nsmallest
    page: list[Found] = []
    with database.reading() as connection:
        sources = _sources(connection, search)
        held = [Span(stay.start_us, source.last_us) for stay, source in sources]
        if not held:
            return []
        whole = Span(min(own.start_us for own in held), max(own.end_us for own in held))
        for stretch in _stretches(overlap(span, whole), search.is_descending):
            for (stay, source), own in zip(sources, held, strict=True):
                found = _values(connection, stay, source.quantities, overlap(stretch, own), rows)
                new = [item for item in found if not after or _follows(item.key, after, search.is_descending)]
                page = best(search.count + 1, page + new) if new else page
            if len(page) > search.count:
                break
    return page


def _sources(connection: Connection, search: Search) -> list[tuple[Any, _Source]]:
    in_beds = (and_(CURRENT, stays.c.bed.in_(beds)) for beds in search.beds)
    which = and_(true(), *(stays.c.id.in_(ids) for ids in search.stays), *in_beds)
    heads = [(head, Quantity(CHANNELS, head.channel)) for head in series.latest_means(connection, which)]
    heads += [(head, quantity) for head in series.latest_windows(connection, which) for quantity in MEASURED]
    sources: dict[str, _Source] = defaultdict(_Source)
    for head, quantity in heads:
        if search.wants(quantity):
            source = sources[head.stay]
            source.quantities.append(quantity)
            source.last_us = max(source.last_us, head.end_us)
    return [(stay, sources[stay.id]) for stay in connection.execute(select(stays).where(which)) if stay.id in sources]


def _stretches(span: Span, is_descending: bool) -> Iterator[Span]:
    """Ever longer ones, so that a page costs little where values are dense, and a gap of years is soon crossed."""
    done_us, length_us = 0, 6 * EPOCH_US
    while done_us <= span.end_us - span.start_us:
        first_us = span.end_us - done_us - length_us + 1 if is_descending else span.start_us + done_us
        yield overlap(span, Span(first_us, first_us + length_us - 1))
        done_us, length_us = done_us + length_us, 2 * length_us


def _values(connection: Connection, stay: Any, quantities: list[Quantity], span: Span, rows: slice) -> Iterator[Found]:
    """`rows` picks among each quantity's values."""
    if span.end_us < span.start_us:
        return
    if names := [quantity.name for quantity in quantities if quantity.system == CHANNELS]:
        trends = series.trends_in(connection, stay.id, span, names)
        for name, column in zip(trends.channels, trends.values.T, strict=True):
            for row in np.flatnonzero(~np.isnan(column))[rows]:
                key = Key(int(trends.times_us[row]), stay.id, Quantity(CHANNELS, name))
                yield Found(key, float(column[row]), stay.simulated)
    if measures := [quantity for quantity in quantities if quantity.system == WINDOWS]:
        valid = [window for window in series.windows_in(connection, stay.id, span) if window.measures["valid"]]
        for quantity in measures:
            for window in [window for window in valid if window.measures.get(quantity.name) is not None][rows]:
                yield Found(Key(window.end_us, stay.id, quantity), window.measures[quantity.name], stay.simulated)


def _follows(key: Key, cursor: Key, is_descending: bool) -> bool:
    return key < cursor if is_descending else key > cursor
