"""Types of the rows that the store's queries return.

They are protocols that SQLAlchemy's own rows satisfy, so reading a row costs no conversion. A test checks that each
has the columns, types and nullability of its table or query.
"""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol


class Row(Protocol):
    """Any row of a query."""

    @property
    def _mapping(self) -> Mapping[Any, Any]:
        """The values by column name. The underscore is SQLAlchemy's, and the property is public."""


class StayRow(Row, Protocol):
    """A stay, from the table `stays`."""

    id: str
    bed: str
    revision: int
    label: str | None
    start_us: int
    latest_us: int | None
    ended_us: int | None
    admitted: bool
    follows: str | None
    simulated: bool
    thresholds: dict[str, float]
    hrv_state: str | None
    hrv_message: str | None


class FormerStayRow(Row, Protocol):
    """The id of a stay that was joined to another or erased, from the table `former_stays`."""

    id: str
    stay: str | None
    earlier_dose: float


class LatestMeanRow(Row, Protocol):
    """The latest 10 s mean of one of a stay's channels, from the table `channels`."""

    stay: str
    channel: str
    end_us: int
    value: float
    supplied: bool

    def __iter__(self) -> Iterator[Any]:
        """Iterate over the values, in the order of the fields above."""


class WindowRow(Row, Protocol):
    """A window and its measures, from the table `windows`."""

    stay: str
    end_us: int
    start_us: int
    beats: int
    repaired: int
    reason: str | None
    valid: bool
    d: float | None
    d_se: float | None
    u: float | None
    v: float | None
    u_plus_v: float | None
    lfn: float | None
    hfn: float | None
    measures: dict[str, float | bool | str | None]


class AlertRow(Row, Protocol):
    """An alert, from the table `alerts`."""

    id: str
    stay: str
    kind: str
    priority: str
    onset_us: int
    raised_us: int
    message: str
    channel: str | None
    value: float | None
    threshold: float | None
    duration_s: int
    values: dict[str, float]
    escalated_us: int | None
    confirmed_us: int | None
    ended_us: int | None
    revision: int
    learnt_us: int
    standing: str
    news: str | None
    acknowledged_us: int | None
    acknowledged_by: str | None


class BedAlertRow(AlertRow, Protocol):
    """An alert with its stay's bed, whether it is open, and until when its kind is shelved."""

    bed: str
    simulated: bool
    open: bool
    shelved_us: int | None


class ShelfRow(Row, Protocol):
    """A kind of alert that is shelved for a stay, from the table `shelves`."""

    stay: str
    kind: str
    until_us: int


class EventRow(Row, Protocol):
    """A marked event, from the table `events`."""

    id: str
    stay: str
    time_us: int
    kind: str
    note: str
    marked_by: str


class AuditRow(Row, Protocol):
    """An entry of the audit trail, from the table `changes`."""

    id: int
    time_us: int
    made_by: str
    bed: str | None
    stay: str | None
    action: str
    details: dict[str, object]


class WebhookMessageRow(Row, Protocol):
    """A message in the webhook outbox, from the table `notices`."""

    number: int
    id: str
    stay: str
    priority: str
    body: str
    target: str | None
    attempts: int
    due_us: int


class TokenRow(Row, Protocol):
    """An access token, without its secret, from the table `tokens`."""

    id: str
    sha256: str
    name: str
    role: str
    # The column cannot be NULL, but it holds a JSON null for a token that is not limited to beds.
    beds: list[str] | None
    created_us: int
    created_by: str
    expires_us: int | None
    revoked_us: int | None


class SessionRow(Row, Protocol):
    """A browser session, without its secret, from the table `sessions`."""

    number: int
    id: str
    token: str
    proof: str
