"""Stores what a message holds, and says how that went."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass, field

from neurobeat_service.feeds.beds import BedNameError, bed_for
from neurobeat_service.feeds.delivering import PASSING, Courier, cause_of
from neurobeat_service.feeds.mllp.answers import Answer
from neurobeat_service.feeds.mllp.senders import Sender
from neurobeat_service.settings import Settings
from neurobeat_service.times import now_us
from neurobeat_streaming.core.stays.coverage import Tally
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.readers.hl7.message import Message, MessageError
from neurobeat_streaming.readers.hl7.observations import Row, read_rows, rows_by_location
from neurobeat_streaming.readers.hl7.stamps import Clock
from neurobeat_streaming.readers.hl7.tracks import Tracks
from neurobeat_streaming.readers.options import zone_of

_QUERIES = ("QRY", "QBP", "QSB", "QCN")


@dataclass
class _Bed:
    """Waveforms and numerics may come over separate connections, which take turns."""

    tracks: Tracks = field(default_factory=Tracks)
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class Receiver:
    def __init__(self, courier: Courier, settings: Settings) -> None:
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
            tally = await self._store(message, bed, rows, sender) if bed else Tally()
        except (BedNameError, MessageError, StayConflictError) as error:
            return Answer("AE", str(error))
        except PASSING as error:
            return Answer("AR", f"{cause_of(error)} Send the message again.")
        if tally == Tally():
            return Answer("AA", "Not used: its bed or its measures are left out.")
        return Answer("AA", f"{tally.late} values came late, and were not used." if tally.late else "")

    async def _store(self, message: Message, bed: str, rows: list[Row], sender: Sender) -> Tally:
        state = self._beds[bed]
        async with state.turn:
            clock = Clock(zone_of(self._options), state.tracks.latest_us, now_us())
            reading = read_rows(rows, message.header, clock, self._options)
            tracks, chunks, notes = state.tracks.after(reading.observations)
            sender.remarks.add([*reading.notes, *notes], reading.unknown)
            if not chunks:
                return Tally()
            tallies = await self._courier.take(bed, [*chunks], simulated=message.is_simulated)
            state.tracks = tracks
        sender.stored(bed, tally := sum(tallies, Tally()))
        return tally
