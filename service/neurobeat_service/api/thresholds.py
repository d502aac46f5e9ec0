"""A bed's thresholds."""

from dataclasses import asdict
from typing import Any

from fastapi import APIRouter

from neurobeat_service.api.auth import User
from neurobeat_service.api.context import BedId, Context
from neurobeat_service.api.problems import invalid
from neurobeat_service.api.scope import StayFilter, named_stay
from neurobeat_service.store import journal, stays
from neurobeat_service.thresholds import AllThresholds, SomeThresholds
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.stays.ledger import Ledger

router = APIRouter(tags=["alerts"])


@router.get("/beds/{bed}/thresholds", response_model=AllThresholds)
def get_thresholds(bed: BedId, parts: Context, stay: StayFilter = None) -> Any:
    """Those in force, or the last that a past stay had."""
    if stay and (row := named_stay(bed, parts, stay)).ended_us is not None:
        return asdict(Thresholds(**row.thresholds))
    return asdict(parts.intake.limits(parts.intake.ledger(bed)))


@router.patch("/beds/{bed}/thresholds", response_model=AllThresholds)
def change_thresholds(bed: BedId, changes: SomeThresholds, parts: Context, user: User) -> Any:
    """They hold for all data posted after this reply. They move with the patient, and a discharge resets them."""
    wanted = changes.model_dump(exclude_unset=True)

    def change(ledger: Ledger) -> tuple[Ledger, Thresholds, Thresholds]:
        before = parts.intake.limits(ledger)
        ledger.thresholds = {name: value for name, value in (ledger.thresholds | wanted).items() if value is not None}
        after = parts.intake.limits(ledger)
        try:
            after.check_order()
        except ValueError as error:
            raise invalid(("body", next((name for name in wanted if name in str(error)), "")), str(error)) from None
        return ledger, before, after

    # The store first: while it is away, nothing may change that the audit trail would miss.
    with parts.database.writing() as connection:
        ledger, before, after = parts.intake.update(bed, change)
        if moved := _moved(asdict(before), asdict(after)):
            home = stays.follow(connection, ledger.stay) if ledger.stay else None
            journal.record(connection, user, "set_thresholds", bed, home.id if home else None, **moved)
    return asdict(after)


def _moved(before: dict[str, float], after: dict[str, float]) -> dict[str, dict[str, float]]:
    return {name: {"from": old, "to": after[name]} for name, old in before.items() if old != after[name]}
