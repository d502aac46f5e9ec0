"""Who may send HL7, and what has come from each."""

import logging
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from ipaddress import IPv6Address, ip_address, ip_network

from neurobeat_service.feeds.status import Hl7Refusal, Hl7Sender
from neurobeat_streaming.core.stays.coverage import Tally
from neurobeat_streaming.readers.hl7.remarks import Remarks
from neurobeat_streaming.transport.tallies import count

log = logging.getLogger(__name__)

_MOST_REMEMBERED = 500
_MOST_BEDS = 500
_LOG_EVERY = timedelta(minutes=1)


@dataclass
class Sender:
    status: Hl7Sender
    remarks: Remarks = field(default_factory=Remarks)
    _logged: datetime | None = None

    def heard(self) -> None:
        self.status.messages += 1
        self.status.last_message_at = datetime.now(UTC)

    def stored(self, bed: str, tally: Tally) -> None:
        self.status.accepted += tally.accepted
        self.status.duplicate += tally.duplicate
        self.status.late += tally.late
        if bed not in self.status.beds and len(self.status.beds) < _MOST_BEDS:
            self.status.beds.append(bed)

    def refused(self, reason: str) -> None:
        now = datetime.now(UTC)
        self.status.refused += 1
        count("refusals", "hl7")
        self.status.last_refusal = Hl7Refusal(time=now, reason=reason)
        # Not the reason, which may name a bed.
        if self._logged is None or now - self._logged > _LOG_EVERY:
            self._logged = now
            log.warning("HL7 from %s was refused. GET /api/v1/feeds says why.", self.status.address)


class Senders:
    def __init__(self, listed: list[str]) -> None:
        self._networks = [ip_network(text, strict=False) for text in listed]
        self._known: dict[str, Sender] = {}

    def at(self, host: str) -> Sender:
        address = ip_address(host.partition("%")[0])
        if isinstance(address, IPv6Address):
            address = address.ipv4_mapped or address
        if (name := str(address)) not in self._known:
            self._make_room()
            is_listed = any(address in network for network in self._networks)
            self._known[name] = Sender(Hl7Sender(address=name, listed=is_listed))
        return self._known[name]

    def statuses(self) -> list[Hl7Sender]:
        return [
            item.status.model_copy(update={"notes": item.remarks.notes}, deep=True) for item in self._known.values()
        ]

    def _make_room(self) -> None:
        if len(self._known) >= _MOST_REMEMBERED:
            statuses = [sender.status for sender in self._known.values()]
            del self._known[min(statuses, key=lambda status: (status.connections, status.listed)).address]
