"""The parameters of a search. Values joined by commas are alternatives, and repeated parameters must all hold."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime, timedelta, tzinfo

from neurobeat_service.errors import RefusalError
from neurobeat_service.fhir.codes import Quantity
from neurobeat_service.store.series import Span
from neurobeat_service.times import to_us

LARGEST_COUNT = 1000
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
            raise RefusalError(f"{name[:40]!r} holds a character that no value has.")
        if name in ("patient", "subject", "subject:Patient", "encounter"):
            search.stays.append({reference.rpartition("/")[2] for reference in value.split(",")})
        elif name in lists:
            lists[name].append(set(value.split(",")))
        elif name == "date":
            search.span = overlap(search.span, _span(value, zone))
        elif name == "_count" and re.fullmatch("[1-9][0-9]{0,9}", value):
            search.count = min(int(value), LARGEST_COUNT)
        elif name == "_sort" and value in ("date", "-date"):
            search.is_descending = value == "-date"
        elif name == "_cursor":
            search.after = value
        elif name != "_pretty" and not (name == "_format" and value.endswith("json")):
            raise RefusalError(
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
        raise RefusalError(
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
