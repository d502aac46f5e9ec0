"""Acknowledgements.

Who may send HL7, and what has come from each.

Stores what a message holds, and says how that went.

The connections of HL7 senders.

HL7 over MLLP.
"""

import asyncio
import logging
import re
import secrets
import socket
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from ipaddress import IPv6Address, ip_address, ip_network
from typing import Literal

from neurobeat_service.feeds.common import BedNameError, Hl7Refusal, Hl7Sender, bed_for
from neurobeat_service.pipeline.ingest import TRANSIENT_ERRORS, RetryingIngest, cause_of
from neurobeat_service.settings import Settings
from neurobeat_service.times import now_us
from neurobeat_streaming.core.stays.ledger import IngestCounts
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.readers.hl7.message import (
    LONGEST_FRAME,
    Clock,
    Deframer,
    Frame,
    Hl7Warnings,
    Message,
    MessageError,
    Segment,
    decoded,
    framed,
    parse,
)
from neurobeat_streaming.readers.hl7.observations import Row, read_rows, rows_by_location
from neurobeat_streaming.readers.hl7.waveforms import Tracks
from neurobeat_streaming.readers.options import zone_of
from neurobeat_streaming.transport.health import increment

_ESCAPES = str.maketrans({"\\": "\\E\\", "|": "\\F\\", "^": "\\S\\", "&": "\\T\\", "~": "\\R\\"})
_LONGEST_FIELD = 227
# From HL7's table 0357.
_CONDITIONS = {"AE": "102^Data type error^HL70357", "AR": "207^Application internal error^HL70357"}


@dataclass(frozen=True)
class Answer:
    """AA: on disk, or of no use to us. AE: the message is at fault. AR: we cannot take it."""

    code: Literal["AA", "AE", "AR"]
    text: str = ""


def acknowledgement(header: Segment, answer: Answer) -> str:
    def theirs(index: int) -> str:
        return re.sub(r"[\x00-\x1f]", "", header.field(index)[:_LONGEST_FIELD])

    event = re.sub(r"\W", "", header.components(9, 2)[1])[:3]
    parties = [theirs(5) or "neurobeat", theirs(6), theirs(3), theirs(4)]
    sent = [f"{datetime.now(UTC):%Y%m%d%H%M%S%z}", "", f"ACK^{event}^ACK", secrets.token_hex(10)]
    text = answer.text.encode("ascii", "replace").decode().translate(_ESCAPES)
    segments = [
        ["MSH", "^~\\&", *parties, *sent, theirs(11) or "P", theirs(12) or "2.6"],
        ["MSA", answer.code, theirs(10), *([text] if text else [])],
    ]
    if answer.code in _CONDITIONS:
        segments.append(["ERR", "", "", _CONDITIONS[answer.code], "E", "", "", "", text])
    return "".join("|".join(fields) + "\r" for fields in segments)


log = logging.getLogger(__name__)

_MOST_REMEMBERED = 500
_MOST_BEDS = 500
_LOG_EVERY = timedelta(minutes=1)


@dataclass
class Sender:
    status: Hl7Sender
    remarks: Hl7Warnings = field(default_factory=Hl7Warnings)
    _logged: datetime | None = None

    def heard(self) -> None:
        self.status.messages += 1
        self.status.last_message_at = datetime.now(UTC)

    def stored(self, bed: str, tally: IngestCounts) -> None:
        self.status.accepted += tally.accepted
        self.status.duplicate += tally.duplicate
        self.status.late += tally.late
        if bed not in self.status.beds and len(self.status.beds) < _MOST_BEDS:
            self.status.beds.append(bed)

    def refused(self, reason: str) -> None:
        now = datetime.now(UTC)
        self.status.refused += 1
        increment("refusals", "hl7")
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


_QUERIES = ("QRY", "QBP", "QSB", "QCN")


@dataclass
class _Bed:
    """Waveforms and numerics may come over separate connections, which take turns."""

    tracks: Tracks = field(default_factory=Tracks)
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class Receiver:
    def __init__(self, courier: RetryingIngest, settings: Settings) -> None:
        self._courier, self._bed_names, self._options = courier, settings.bed_names, settings.read_options()
        self._beds: dict[str, _Bed] = defaultdict(_Bed)

    async def answer(self, message: Message, sender: Sender) -> Answer:
        if not message.kind:
            return Answer("AR", "MSH-9 names no message type.")
        if message.kind in _QUERIES:
            return Answer("AR", "neurobeat answers no queries.")
        if not message.has_results:
            # A refusal would hold up the sender's queue, and the results in it.
            return Answer("AA", "Not used: only ORU R01 is stored.")
        answers = [await self._take(message, *place, sender) for place in rows_by_location(message).items()]
        order = ("AA", "AE", "AR")
        return max(answers, key=lambda answer: order.index(answer.code), default=Answer("AA", "It holds no values."))

    async def _take(self, message: Message, location: str, rows: list[Row], sender: Sender) -> Answer:
        if not location:
            return Answer("AE", "PV1-3 names no bed.")
        try:
            bed = bed_for(location, self._bed_names)
            tally = await self._store(message, bed, rows, sender) if bed else IngestCounts()
        except (BedNameError, MessageError, StayConflictError) as error:
            return Answer("AE", str(error))
        except TRANSIENT_ERRORS as error:
            return Answer("AR", f"{cause_of(error)} Send the message again.")
        if tally == IngestCounts():
            return Answer("AA", "Not used: its bed or its measures are left out.")
        return Answer("AA", f"{tally.late} values came late, and were not used." if tally.late else "")

    async def _store(self, message: Message, bed: str, rows: list[Row], sender: Sender) -> IngestCounts:
        state = self._beds[bed]
        async with state.turn:
            clock = Clock(zone_of(self._options), state.tracks.latest_us, now_us())
            reading = read_rows(rows, message.header, clock, self._options)
            tracks, chunks, notes = state.tracks.after(reading.observations)
            sender.remarks.add([*reading.notes, *notes], reading.unknown)
            if not chunks:
                return IngestCounts()
            tallies = await self._courier.take(bed, [*chunks], simulated=message.is_simulated)
            state.tracks = tracks
        sender.stored(bed, tally := sum(tallies, IngestCounts()))
        return tally


_READ_BYTES = 2**16


@dataclass(frozen=True)
class Limits:
    connections: int = 256
    idle_s: float = 900


class MllpServer:
    def __init__(self, receiver: Receiver, senders: Senders, limits: Limits) -> None:
        self._receiver, self._senders, self._limits = receiver, senders, limits
        self._talks: set[asyncio.Task[None]] = set()

    @asynccontextmanager
    async def listening(self, listener: socket.socket) -> AsyncIterator[None]:
        """On the way out, a message that has no answer yet gets none, and so is sent again."""
        server = await asyncio.start_server(self._admit, sock=listener, backlog=self._limits.connections)
        try:
            yield
        finally:
            server.close()
            for talk in self._talks:
                talk.cancel()
            await asyncio.gather(*self._talks, return_exceptions=True)

    def _admit(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if (peer := writer.get_extra_info("peername")) is None:
            return writer.close()
        sender = self._senders.at(peer[0])
        if not sender.status.listed:
            sender.refused("The address is not listed. Add it with --hl7-sender.")
        elif len(self._talks) >= self._limits.connections:
            sender.refused(f"{self._limits.connections} connections are open, which is the most that there can be.")
        else:
            self._talks.add(talk := asyncio.create_task(self._talk(reader, writer, sender)))
            return talk.add_done_callback(self._talks.discard)
        return writer.close()

    async def _talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, sender: Sender) -> None:
        sender.status.connections += 1
        try:
            with suppress(OSError):
                async with asyncio.timeout(self._limits.idle_s) as idle:
                    async for frame in _frames(reader, sender):
                        idle.reschedule(asyncio.get_running_loop().time() + self._limits.idle_s)
                        writer.write(await self._reply(frame, sender))
                        await writer.drain()
                        # One sender's backlog would otherwise keep the others waiting.
                        await asyncio.sleep(0)
        finally:
            sender.status.connections -= 1
            writer.close()

    async def _reply(self, frame: Frame, sender: Sender) -> bytes:
        sender.heard()
        header = Segment(1, ["MSH"])
        try:
            message = parse(decoded(frame.content))
            header = message.header
            if message.kind == "ACK":
                return b""
            too_long = Answer("AR", f"A message holds at most {LONGEST_FRAME // 2**20} MiB. Send shorter blocks.")
            answer = too_long if frame.is_too_long else await self._receiver.answer(message, sender)
        except MessageError as error:
            answer = Answer("AR", str(error))
        except Exception:
            log.exception("An HL7 message could not be handled.")
            answer = Answer("AR", "neurobeat failed to take the message. Its log says where.")
        if answer.code != "AA":
            sender.refused(answer.text)
        return framed(acknowledgement(header, answer))


async def _frames(reader: asyncio.StreamReader, sender: Sender) -> AsyncIterator[Frame]:
    deframer = Deframer()
    while data := await reader.read(_READ_BYTES):
        frames = deframer.push(data)
        if deframer.has_strays:
            sender.refused("Text came outside a whole MLLP frame, which is 0x0B, the message, then 0x1C 0x0D.")
        for frame in frames:
            yield frame
