"""The connections of HL7 senders."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from neurobeat_service.feeds.mllp.answers import Answer, acknowledgement
from neurobeat_service.feeds.mllp.receiving import Receiver
from neurobeat_service.feeds.mllp.senders import Sender, Senders
from neurobeat_streaming.readers.hl7.framing import LONGEST_FRAME, Deframer, Frame, framed
from neurobeat_streaming.readers.hl7.message import MessageError, Segment, decoded, parse

log = logging.getLogger(__name__)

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
