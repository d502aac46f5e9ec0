"""Finds Observations in the store. They are not kept as such: an id says where its value is."""

import heapq
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from sqlalchemy import Connection, and_, select, true

from neurobeat_service.errors import RefusalError
from neurobeat_service.fhir.codes import CHANNELS, MEASURED, WINDOWS, Quantity
from neurobeat_service.fhir.parameters import Search, overlap
from neurobeat_service.store import series
from neurobeat_service.store.database import Database
from neurobeat_service.store.series import Span
from neurobeat_service.store.tables import CURRENT, stays
from neurobeat_streaming.core.trends.grid import STEP_US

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
        raise RefusalError("That _cursor is not one of ours. Follow the link `next` of a page.")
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
    done_us, length_us = 0, 6 * STEP_US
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
