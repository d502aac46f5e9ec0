"""Reads a whole upload before any of it is stored, so that a faulty file stores nothing. Runs in the workshop."""

import pickle
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from neurobeat_service.feeds.uploads.unzipping import files_of
from neurobeat_service.ingesting import ahead_message, is_ahead
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import Chunk
from neurobeat_streaming.core.stays.coverage import MOST_CHANNELS
from neurobeat_streaming.readers import ReadError, ReadOptions, Recording
from neurobeat_streaming.readers.errors import refusal
from neurobeat_streaming.readers.marks import Mark
from neurobeat_streaming.readers.opening import open_files

_ENOUGH_CHUNKS, _ENOUGH_VALUES = 200, 100_000
_FLAGS = re.compile(r"--(rate|timezone|dates|channel|unit)\b(?: (?=\d|day-|month-|[A-Z]+=))?")


@dataclass(frozen=True)
class Converted:
    """Its chunks wait in the file `batches`. Times are as they will be stored."""

    format: str
    marks: list[Mark]
    notes: list[str]
    batches: Path | None = None
    channels: tuple[str, ...] = ()
    start_us: int | None = None
    end_us: int | None = None
    simulated: bool = False

    def read(self) -> Iterator[list[Chunk]]:
        if self.batches:
            with self.batches.open("rb") as file:
                while file.peek(1):
                    yield pickle.load(file)


def convert(_: object, path: Path, name: str, options: ReadOptions, start_us: int | None) -> Converted:
    """Raises ReadError. Texts call the file by `name`."""
    try:
        converted = _convert(path, options, start_us)
    except ReadError as error:
        raise ReadError(_for_the_caller(str(error), path, name)) from None
    return replace(converted, notes=[_for_the_caller(note, path, name) for note in converted.notes])


def with_query_names(text: str) -> str:
    """The readers' advice names flags, which an upload has in its query."""
    return _FLAGS.sub(lambda flag: f"?{flag[1]}{'=' * flag[0].endswith(' ')}", text)


def _convert(path: Path, options: ReadOptions, start_us: int | None) -> Converted:
    recording, remarks = open_files(files_of(path), options)
    if recording is None:
        if not (marks := [mark for one in remarks for mark in one.marks()]):
            raise refusal(path, "it holds no events. Send artefact marks with their recording, in one zip.")
        return Converted("ICM+ events", marks, [])
    if start_us is None and not recording.has_clock:
        raise refusal(path, "it has no clock. Say when it starts, as in ?start=2026-01-05T08:00:00Z.")
    if len(recording.channels) > MOST_CHANNELS:
        raise refusal(path, f"a stay has at most {MOST_CHANNELS} channels. Leave some out with --channel LABEL=.")
    shift_us = 0 if start_us is None or recording.has_clock else start_us - recording.start_us
    unused = ["?start was not used, as the file has its own clock."] if recording.has_clock and start_us else []
    return Converted(
        recording.format,
        [mark.delayed(shift_us) for mark in recording.marks],
        [*recording.notes, *unused],
        _spool(recording, shift_us, path),
        recording.channels,
        recording.start_us + shift_us,
        recording.start_us + shift_us + recording.duration_us,
        recording.simulated,
    )


def _spool(recording: Recording, shift_us: int, path: Path) -> Path:
    (spool := path.with_name("batches")).touch(0o600)
    with spool.open("wb") as file:
        for batch in _joined(recording.batches()):
            chunks = [chunk.delayed(shift_us) for chunk in batch]
            if any(is_ahead(chunk, now_us()) for chunk in chunks):
                raise refusal(path, f"its data {ahead_message(now_us())}, or give --timezone.")
            pickle.dump(chunks, file, pickle.HIGHEST_PROTOCOL)
    return spool


def _joined(batches: Iterator[list[Chunk]]) -> Iterator[list[Chunk]]:
    """Minutes of slow trends are too little to be worth a wait for the disk."""
    held: list[Chunk] = []
    for batch in batches:
        held += batch
        if len(held) >= _ENOUGH_CHUNKS or sum(map(len, held)) >= _ENOUGH_VALUES:
            yield held
            held = []
    if held:
        yield held


def _for_the_caller(text: str, path: Path, name: str) -> str:
    text = text.replace(f"{path.parent}/unzipped/", "").replace(f"{path.parent}/", "")
    return re.sub(rf"^{re.escape(path.name)}\b", lambda _: name, text)
