"""The audit trail."""

from datetime import datetime
from typing import Annotated, Any, Self

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from neurobeat_service.api.auth import SignedIn
from neurobeat_service.api.context import Context
from neurobeat_service.api.pages import Limit, NumberCursor, Page, paged
from neurobeat_service.api.scope import BedFilter, Span, StayFilter
from neurobeat_service.store import journal
from neurobeat_service.times import to_datetime

router = APIRouter(tags=["access"])


class AuditEntry(BaseModel):
    """Something that the holder of a token did, or retention."""

    time: datetime
    made_by: str
    action: str = Field(examples=["set_thresholds", "shelve", "acknowledge", "admit"])
    bed: str | None = Field(description="Null for tokens and sign-ins.")
    stay: str | None
    details: dict[str, Any]

    @classmethod
    def of(cls, row: Any) -> Self:
        return cls.model_validate({**row._mapping, "time": to_datetime(row.time_us)})


@router.get("/audit")
def list_audit_entries(
    parts: Context,
    caller: SignedIn,
    span: Span,
    bed: BedFilter = None,
    stay: StayFilter = None,
    action: Annotated[str | None, Query(pattern="^[a-z_]{1,64}$")] = None,
    limit: Limit = 1000,
    cursor: NumberCursor = None,
) -> Page[AuditEntry]:
    """The audit trail, newest first. Only admins see tokens and sign-ins in it."""
    before = min(max(int(cursor or 2**31), 0), 2**31 - 1)
    with parts.database.reading() as connection:
        rows = journal.newest_changes(
            connection, before, limit + 1, span, of_beds_only=caller.role != "admin", bed=bed, stay=stay, action=action
        )
    return paged(rows, limit, AuditEntry.of, "id")
