"""Each row protocol has the columns, types and nullability of its table or query."""

from types import NoneType, UnionType
from typing import get_args, get_origin, get_type_hints

import pytest
from sqlalchemy import JSON

from neurobeat_service.store import alerts, rows, tables
from neurobeat_service.store.points import PointValues
from neurobeat_service.store.watched_files import FileRecord

TABLES = {
    rows.StayRow: tables.stays,
    rows.FormerStayRow: tables.former_stays,
    rows.LatestMeanRow: tables.channels,
    rows.WindowRow: tables.windows,
    rows.AlertRow: tables.alerts,
    rows.ShelfRow: tables.shelves,
    rows.EventRow: tables.events,
    rows.AuditRow: tables.changes,
    rows.WebhookMessageRow: tables.notices,
    rows.TokenRow: tables.tokens,
    rows.SessionRow: tables.sessions,
    PointValues: tables.points,
}
# These columns cannot be NULL, but may hold a JSON null, which is also read as None.
HOLDS_JSON_NULL = {("tokens", "beds")}


def declared(protocol):
    """Return the name, type and nullability of each attribute. A dict or a list counts as JSON."""
    attributes = []
    for name, hint in get_type_hints(protocol).items():
        members = set(get_args(hint)) if isinstance(hint, UnionType) else {hint}
        (python_type,) = members - {NoneType}
        if get_origin(python_type) in (dict, list):
            python_type = JSON
        attributes.append((name, python_type, NoneType in members))
    return attributes


def actual(columns):
    """Return the name, type and nullability of each column."""
    return [
        (
            column.name,
            JSON if isinstance(column.type, JSON) else column.type.python_type,
            column.nullable or (column.table.name, column.name) in HOLDS_JSON_NULL,
        )
        for column in columns
    ]


@pytest.mark.parametrize("protocol", TABLES, ids=lambda protocol: protocol.__name__)
def test_a_protocol_equals_its_table(protocol):
    assert declared(protocol) == actual(TABLES[protocol].columns)


def test_an_alert_with_its_bed_equals_its_query():
    bed, simulated = actual([tables.stays.c.bed, tables.stays.c.simulated])
    # `open` is computed from values that are never NULL, and `shelved_us` comes from an outer join.
    expected = [*actual(tables.alerts.columns), bed, simulated, ("open", bool, False), ("shelved_us", int, True)]
    assert declared(rows.BedAlertRow) == expected
    assert alerts._select_with_bed(0).selected_columns.keys() == [name for name, _, _ in expected]


def test_a_file_record_has_the_columns_of_its_table():
    assert list(get_type_hints(FileRecord)) == tables.watched_files.columns.keys()


def test_every_protocol_is_checked():
    protocols = {value for value in vars(rows).values() if isinstance(value, type) and rows.Row in value.__mro__}
    assert protocols - set(TABLES) == {rows.Row, rows.BedAlertRow}
