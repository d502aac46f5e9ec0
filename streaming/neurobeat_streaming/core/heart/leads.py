"""Lines up the leads of a bed, which may arrive apart, start late or stop."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import Samples
from neurobeat_streaming.core.heart.grid import GRID_HZ, PATIENCE_US, STEP_US, Stretch, blank
from neurobeat_streaming.core.heart.resampling import Resampler
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.timeline import Timeline

MOST_LEADS = 16
LONGEST_HELD = 60 * GRID_HZ
BLOCK = 2**15  # Keeps the detector's arrays in the cache.


@saved(name="Lead")
@dataclass
class Lead:
    timeline: Timeline = field(default_factory=Timeline)
    unplaced: list[Samples] = field(default_factory=list)  # runs that came before the grid had an origin
    resampler: Resampler | None = None
    waiting: list[Stretch] = field(default_factory=list)

    @property
    def stop(self) -> int:
        return self.resampler.next_index if self.resampler else 0

    def push(self, chunk: Samples, origin_us: int | None) -> None:
        piece = self.timeline.place(chunk)
        if piece is None:
            return
        if origin_us is None:
            earlier = self.unplaced.pop().values if piece.first else np.zeros(0)
            self.unplaced.append(
                Samples(chunk.channel, piece.origin_us, piece.rate_hz, np.append(earlier, piece.values))
            )
            return
        if piece.first == 0 or self.resampler is None:
            self.resampler = Resampler.starting(piece.rate_hz, piece.origin_us - origin_us)
        self._keep(self.resampler.push(piece.values))

    def open(self, origin_us: int) -> None:
        for run in self.unplaced:
            self.resampler = Resampler.starting(run.rate_hz, run.start_us - origin_us)
            self._keep(self.resampler.push(run.values))
        self.unplaced = []

    def finish(self) -> None:
        if self.resampler:
            self._keep(self.resampler.finish())

    def move_into(self, block: Stretch, row: int) -> None:
        while self.waiting and self.waiting[0].first < block.stop:
            stretch = self.waiting.pop(0)
            first, stop = max(stretch.first, block.first), min(stretch.stop, block.stop)
            if first < stop:
                source = slice(first - stretch.first, stop - stretch.first)
                target = row, slice(first - block.first, stop - block.first)
                block.signal[target], block.flags[target] = stretch.signal[source], stretch.flags[source]
            if stretch.stop > block.stop:
                self.waiting.insert(0, stretch.since(block.stop))

    def _keep(self, stretch: Stretch) -> None:
        if stretch.stop > stretch.first:
            self.waiting.append(stretch)


@saved(name="Leads")
@dataclass
class Leads:
    """Gives blocks with a row for each lead, in the order of `names`. The grid starts at the earliest sample."""

    leads: dict[str, Lead] = field(default_factory=dict)
    origin_us: int | None = None
    is_open: bool = False
    newest_start_us: int = 0
    taken: int = 0

    @property
    def names(self) -> list[str]:
        return sorted(self.leads)

    def push(self, chunks: Sequence[Samples]) -> Iterator[Stretch]:
        if chunks and not self.is_open:
            self._wait_for_others(chunks)
        for chunk in chunks:
            if chunk.channel not in self.leads and len(self.leads) < MOST_LEADS:
                self.leads[chunk.channel] = Lead()
            if lead := self.leads.get(chunk.channel):
                lead.push(chunk, self.origin_us if self.is_open else None)
                self.newest_start_us = max(self.newest_start_us, chunk.start_us)
        return self._blocks(self._ready())

    def finish(self) -> Iterator[Stretch]:
        self._open()
        newest = self._newest()
        for lead in self.leads.values():
            if lead.stop > newest - GRID_HZ:
                lead.finish()
        return self._blocks(self._newest())

    def _wait_for_others(self, chunks: Sequence[Samples]) -> None:
        """Nobody says which leads there will be, so the first one waits for any others."""
        start_us = min(chunk.start_us for chunk in chunks)
        if self.origin_us is None or start_us < self.origin_us:
            self.origin_us = self.newest_start_us = start_us
        if max(chunk.end_us for chunk in chunks) - self.origin_us > PATIENCE_US:
            self._open()

    def _open(self) -> None:
        if self.origin_us is not None:
            self.is_open = True
            for lead in self.leads.values():
                lead.open(self.origin_us)

    def _newest(self) -> int:
        return max([lead.stop for lead in self.leads.values()], default=0)

    def _ready(self) -> int:
        """Patience counts from the start of the newest chunk, so that leads can take turns with long chunks too."""
        if self.origin_us is None:
            return 0
        newest = self._newest()
        given_up = (self.newest_start_us - PATIENCE_US - self.origin_us) // STEP_US - GRID_HZ // 4
        slowest = min([lead.stop for lead in self.leads.values() if lead.stop >= given_up], default=newest)
        return max(slowest, newest - LONGEST_HELD)

    def _blocks(self, stop: int) -> Iterator[Stretch]:
        while self.taken < stop:
            block = blank(self.taken, len(self.leads), min(stop - self.taken, BLOCK))
            resumes = min([lead.waiting[0].first for lead in self.leads.values() if lead.waiting], default=stop)
            for row, name in enumerate(self.names):
                self.leads[name].move_into(block, row)
            # After one whole block of nothing, more of it would change nothing.
            self.taken = max(block.stop, min(resumes, stop) - BLOCK)
            yield block
