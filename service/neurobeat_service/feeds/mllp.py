"""The MLLP server, which receives HL7 messages over TCP, stores their observations and acknowledges them."""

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

from neurobeat_service.feeds.bed_names import BedNameError, resolve_bed
from neurobeat_service.feeds.heartbeat import Hl7Refusal, Hl7Sender
from neurobeat_service.pipeline.ingest import TRANSIENT_ERRORS, RetryingIngest, describe_transient_error
from neurobeat_service.settings import Settings
from neurobeat_service.times import now_us
from neurobeat_streaming.core.stays.ledger import IngestCounts
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.readers.hl7.message import Hl7Error, Hl7Message, Hl7Segment, TimestampResolver, parse_message
from neurobeat_streaming.readers.hl7.mllp_frames import MAX_FRAME_BYTES, MllpDecoder, MllpFrame, encode_frame
from neurobeat_streaming.readers.hl7.observations import Hl7Warnings, ObxGroup, group_by_location, parse_observations
from neurobeat_streaming.readers.hl7.waveforms import ObservationAligner
from neurobeat_streaming.readers.options import resolve_timezone
from neurobeat_streaming.transport.metrics import increment

log = logging.getLogger(__name__)

_READ_BYTES = 2**16
_MAX_SENDERS = 500
_MAX_BEDS_PER_SENDER = 500
_MIN_LOG_INTERVAL = timedelta(minutes=1)

_QUERY_MESSAGE_CODES = ("QRY", "QBP", "QSB", "QCN")
_ACK_CODES_BY_SEVERITY = ("AA", "AE", "AR")
# The error code (ERR-3) for each negative acknowledgement, from HL7 table 0357.
_ERROR_CODES = {"AE": "102^Data type error^HL70357", "AR": "207^Application internal error^HL70357"}
_ESCAPE_SEQUENCES = str.maketrans({"\\": "\\E\\", "|": "\\F\\", "^": "\\S\\", "&": "\\T\\", "~": "\\R\\"})
_MAX_ECHOED_FIELD_CHARS = 227


@dataclass(frozen=True)
class MllpLimits:
    """The limits on an MLLP server's connections."""

    max_connections: int = 256
    idle_timeout_s: float = 900


@dataclass(frozen=True)
class Hl7Ack:
    """The code and text of an acknowledgement.

    AA (accept) means that the values are on disk, or that there were none to use. AE (error) means that the message
    is invalid. AR (reject) means that the service cannot take it.
    """

    code: Literal["AA", "AE", "AR"]
    text: str = ""


@dataclass
class SenderState:
    """The counts and warnings of one sending address."""

    status: Hl7Sender
    warnings: Hl7Warnings = field(default_factory=Hl7Warnings)
    _last_logged: datetime | None = None

    def record_message(self) -> None:
        """Count a message that has arrived."""
        self.status.messages += 1
        self.status.last_message_at = datetime.now(UTC)

    def record_values(self, bed: str, counts: IngestCounts) -> None:
        """Count the values that a message had for a bed."""
        self.status.accepted += counts.accepted
        self.status.duplicate += counts.duplicate
        self.status.late += counts.late
        if bed not in self.status.beds and len(self.status.beds) < _MAX_BEDS_PER_SENDER:
            self.status.beds.append(bed)

    def record_refusal(self, reason: str) -> None:
        """Count a refused message or connection, and log it at most once a minute."""
        now = datetime.now(UTC)
        self.status.refused += 1
        increment("refusals", "hl7")
        self.status.last_refusal = Hl7Refusal(time=now, reason=reason)
        if self._last_logged is None or now - self._last_logged > _MIN_LOG_INTERVAL:
            self._last_logged = now
            # The reason is not logged, because it may name a bed.
            log.warning("HL7 from %s was refused. GET /api/v1/feeds says why.", self.status.address)


class SenderRegistry:
    """The allowlist of HL7 senders, and the state of each address that has connected."""

    def __init__(self, allowed_networks: list[str]) -> None:
        self._allowed_networks = [ip_network(text, strict=False) for text in allowed_networks]
        self._senders: dict[str, SenderState] = {}

    def get(self, host: str) -> SenderState:
        """Return the state of the sender at an IP address, creating it if the address is new."""
        address = ip_address(host.partition("%")[0])  # An IPv6 address may end with a zone ID.
        if isinstance(address, IPv6Address):
            address = address.ipv4_mapped or address
        key = str(address)
        if key not in self._senders:
            self._evict_if_full()
            is_allowed = any(address in network for network in self._allowed_networks)
            self._senders[key] = SenderState(Hl7Sender(address=key, listed=is_allowed))
        return self._senders[key]

    def statuses(self) -> list[Hl7Sender]:
        """Return a copy of each sender's status, with its notes."""
        return [
            sender.status.model_copy(update={"notes": sender.warnings.notes}, deep=True)
            for sender in self._senders.values()
        ]

    def _evict_if_full(self) -> None:
        """Forget the sender with the fewest connections, preferring one that is not allowed."""
        if len(self._senders) >= _MAX_SENDERS:
            statuses = [sender.status for sender in self._senders.values()]
            evicted = min(statuses, key=lambda status: (status.connections, status.listed))
            del self._senders[evicted.address]


@dataclass
class _BedState:
    aligner: ObservationAligner = field(default_factory=ObservationAligner)
    # A bed's waveforms and numerics may come over separate connections.
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)


class Hl7Receiver:
    """Stores the observations in HL7 messages, and decides how each message is acknowledged."""

    def __init__(self, ingest: RetryingIngest, settings: Settings) -> None:
        self._ingest = ingest
        self._bed_names = settings.bed_names
        self._options = settings.read_options()
        self._beds: dict[str, _BedState] = defaultdict(_BedState)

    async def receive(self, message: Hl7Message, sender: SenderState) -> Hl7Ack:
        """Store a message. If it reports on several beds, return the most severe of their acknowledgements."""
        if not message.message_code:
            return Hl7Ack("AR", "MSH-9 names no message type.")
        if message.message_code in _QUERY_MESSAGE_CODES:
            return Hl7Ack("AR", "neurobeat answers no queries.")
        if not message.has_results:
            # A refusal would block the sender's queue, and the results that wait in it.
            return Hl7Ack("AA", "Not used: only ORU R01 is stored.")
        acks = [
            await self._receive_location(message, location, groups, sender)
            for location, groups in group_by_location(message).items()
        ]
        if not acks:
            return Hl7Ack("AA", "It holds no values.")
        return max(acks, key=lambda ack: _ACK_CODES_BY_SEVERITY.index(ack.code))

    async def _receive_location(
        self, message: Hl7Message, location: str, groups: list[ObxGroup], sender: SenderState
    ) -> Hl7Ack:
        if not location:
            return Hl7Ack("AE", "PV1-3 names no bed.")
        try:
            bed = resolve_bed(location, self._bed_names)
            counts = await self._store(message, bed, groups, sender) if bed else IngestCounts()
        except (BedNameError, Hl7Error, StayConflictError) as error:
            return Hl7Ack("AE", str(error))
        except TRANSIENT_ERRORS as error:
            return Hl7Ack("AR", f"{describe_transient_error(error)} Send the message again.")
        if counts == IngestCounts():
            return Hl7Ack("AA", "Not used: its bed or its measures are left out.")
        return Hl7Ack("AA", f"{counts.late} values came late, and were not used." if counts.late else "")

    async def _store(self, message: Hl7Message, bed: str, groups: list[ObxGroup], sender: SenderState) -> IngestCounts:
        state = self._beds[bed]
        async with state.lock:
            resolver = TimestampResolver(resolve_timezone(self._options), state.aligner.latest_us, now_us())
            parsed = parse_observations(groups, message.header, resolver, self._options)
            aligner, chunks, sensor_notes = state.aligner.align(parsed.observations)
            sender.warnings.add([*parsed.notes, *sensor_notes], parsed.unknown_labels)
            if not chunks:
                return IngestCounts()
            chunk_counts = await self._ingest.take(bed, [*chunks], simulated=message.is_simulated)
            state.aligner = aligner  # Only once the chunks are stored.
        counts = sum(chunk_counts, IngestCounts())
        sender.record_values(bed, counts)
        return counts


class MllpServer:
    """Accepts connections from allowed senders, and acknowledges their messages in order."""

    def __init__(self, receiver: Hl7Receiver, senders: SenderRegistry, limits: MllpLimits) -> None:
        self._receiver = receiver
        self._senders = senders
        self._limits = limits
        self._connections: set[asyncio.Task[None]] = set()

    @asynccontextmanager
    async def listening(self, listener: socket.socket) -> AsyncIterator[None]:
        """Serve on a listening socket while the block runs.

        At its end, a message that is still being handled gets no acknowledgement, so its sender sends it again.
        """
        server = await asyncio.start_server(self._accept, sock=listener, backlog=self._limits.max_connections)
        try:
            yield
        finally:
            server.close()
            for connection in self._connections:
                connection.cancel()
            await asyncio.gather(*self._connections, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Start to serve a new connection, or close it if it is not allowed."""
        peer = writer.get_extra_info("peername")
        if peer is None:
            writer.close()
            return
        sender = self._senders.get(peer[0])
        max_connections = self._limits.max_connections
        if not sender.status.listed:
            sender.record_refusal("The address is not listed. Add it with --hl7-sender.")
            writer.close()
        elif len(self._connections) >= max_connections:
            sender.record_refusal(f"{max_connections} connections are open, which is the maximum.")
            writer.close()
        else:
            connection = asyncio.create_task(self._serve_connection(reader, writer, sender))
            self._connections.add(connection)
            connection.add_done_callback(self._connections.discard)

    async def _serve_connection(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, sender: SenderState
    ) -> None:
        sender.status.connections += 1
        try:
            with suppress(OSError):  # This includes the TimeoutError of an idle connection.
                async with asyncio.timeout(self._limits.idle_timeout_s) as idle_timeout:
                    async for frame in _read_frames(reader, sender):
                        idle_timeout.reschedule(asyncio.get_running_loop().time() + self._limits.idle_timeout_s)
                        writer.write(await self._handle_frame(frame, sender))
                        await writer.drain()
                        # Yield to the event loop, or one sender's backlog would keep the others waiting.
                        await asyncio.sleep(0)
        finally:
            sender.status.connections -= 1
            writer.close()

    async def _handle_frame(self, frame: MllpFrame, sender: SenderState) -> bytes:
        """Handle one message, and return its framed acknowledgement. An ACK itself gets none."""
        sender.record_message()
        header = Hl7Segment(1, ["MSH"])  # Stands in if the message cannot be parsed.
        try:
            message = parse_message(frame.text)
            header = message.header
            if message.message_code == "ACK":
                return b""
            if frame.is_too_long:
                ack = Hl7Ack("AR", f"A message holds at most {MAX_FRAME_BYTES // 2**20} MiB. Send shorter blocks.")
            else:
                ack = await self._receiver.receive(message, sender)
        except Hl7Error as error:
            ack = Hl7Ack("AR", str(error))
        except Exception:
            log.exception("An HL7 message could not be handled.")
            ack = Hl7Ack("AR", "neurobeat failed to take the message. Its log says where.")
        if ack.code != "AA":
            sender.record_refusal(ack.text)
        return encode_frame(format_ack(header, ack))


def format_ack(header: Hl7Segment, ack: Hl7Ack) -> str:
    """Build the ACK message that answers the message with this MSH segment."""

    def echo(index: int) -> str:
        return re.sub(r"[\x00-\x1f]", "", header.field(index)[:_MAX_ECHOED_FIELD_CHARS])

    trigger_event = re.sub(r"\W", "", header.components(9, 2)[1])[:3]
    msh = [
        "MSH",
        "^~\\&",
        echo(5) or "neurobeat",  # Sending application.
        echo(6),  # Sending facility.
        echo(3),  # Receiving application.
        echo(4),  # Receiving facility.
        f"{datetime.now(UTC):%Y%m%d%H%M%S%z}",
        "",  # Security.
        f"ACK^{trigger_event}^ACK",
        secrets.token_hex(10),  # Message control ID.
        echo(11) or "P",  # Processing ID.
        echo(12) or "2.6",  # Version ID.
    ]
    text = ack.text.encode("ascii", "replace").decode().translate(_ESCAPE_SEQUENCES)
    msa = ["MSA", ack.code, echo(10)]
    if text:
        msa.append(text)
    segments = [msh, msa]
    if ack.code in _ERROR_CODES:
        segments.append(["ERR", "", "", _ERROR_CODES[ack.code], "E", "", "", "", text])
    return "".join("|".join(fields) + "\r" for fields in segments)


async def _read_frames(reader: asyncio.StreamReader, sender: SenderState) -> AsyncIterator[MllpFrame]:
    decoder = MllpDecoder()
    while data := await reader.read(_READ_BYTES):
        frames = decoder.push(data)
        if decoder.has_unframed_data:
            sender.record_refusal("Text came outside a whole MLLP frame, which is 0x0B, the message, then 0x1C 0x0D.")
        for frame in frames:
            yield frame
