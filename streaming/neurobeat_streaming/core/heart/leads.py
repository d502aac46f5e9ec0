"""Alignment of a bed's ECG leads, which may arrive separately, start late or stop."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import Samples, Timeline
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.preprocess import Resampler
from neurobeat_streaming.core.heart.types import GRID_HZ, GRID_PERIOD_US, MAX_LEAD_SKEW_US, EcgBlock

MAX_LEADS = 16

# In grid samples.
_MAX_BUFFERED = 60 * GRID_HZ
_MAX_BLOCK_LENGTH = 2**15  # This keeps the detector's arrays in the CPU cache.
_RESAMPLER_DELAY = GRID_HZ // 4  # An upper bound.


@saved(name="Lead")
@dataclass
class LeadBuffer:
    """Resamples one lead, and holds its grid samples until the other leads have caught up."""

    timeline: Timeline = field(default_factory=Timeline)
    unplaced: list[Samples] = field(default_factory=list)  # The runs that came before the grid's origin was fixed.
    resampler: Resampler | None = None
    waiting: list[EcgBlock] = field(default_factory=list)

    @property
    def stop(self) -> int:
        """The grid index after the last resampled sample."""
        return self.resampler.next_index if self.resampler else 0

    def push(self, chunk: Samples, origin_us: int | None) -> None:
        """Resample what is new in a chunk, or only store it while the grid has no origin."""
        piece = self.timeline.place(chunk)
        if piece is None:
            return
        if origin_us is None:
            earlier = self.unplaced.pop().values if piece.first else np.zeros(0)
            values = np.append(earlier, piece.values)
            self.unplaced.append(Samples(chunk.channel, piece.origin_us, piece.rate_hz, values))
            return
        if piece.first == 0 or self.resampler is None:
            self.resampler = Resampler.for_run(piece.rate_hz, piece.origin_us - origin_us)
        self._append(self.resampler.push(piece.values))

    def set_origin(self, origin_us: int) -> None:
        """Resample the runs that were stored while the grid had no origin."""
        for run in self.unplaced:
            self.resampler = Resampler.for_run(run.rate_hz, run.start_us - origin_us)
            self._append(self.resampler.push(run.values))
        self.unplaced = []

    def finish(self) -> None:
        """Flush the resampler."""
        if self.resampler:
            self._append(self.resampler.finish())

    def move_into(self, block: EcgBlock, row: int) -> None:
        """Copy the samples that lie within `block` into one of its rows, and keep only the later ones."""
        while self.waiting and self.waiting[0].first < block.stop:
            buffered = self.waiting.pop(0)
            first = max(buffered.first, block.first)
            stop = min(buffered.stop, block.stop)
            if first < stop:
                source = slice(first - buffered.first, stop - buffered.first)
                target = slice(first - block.first, stop - block.first)
                block.signal[row, target] = buffered.signal[source]
                block.flags[row, target] = buffered.flags[source]
            if buffered.stop > block.stop:
                self.waiting.insert(0, buffered.since(block.stop))

    def _append(self, block: EcgBlock) -> None:
        if block.stop > block.first:
            self.waiting.append(block)


@saved(name="Leads")
@dataclass
class LeadAligner:
    """Aligns the leads of a bed into blocks that have a row for each lead, in the order of `names`."""

    leads: dict[str, LeadBuffer] = field(default_factory=dict)
    origin_us: int | None = None  # The time of grid index 0, which is that of the earliest sample.
    is_open: bool = False  # Whether `origin_us` is final.
    newest_start_us: int = 0  # The latest start of any chunk.
    taken: int = 0  # The grid index at which the next block starts.

    @property
    def names(self) -> list[str]:
        """The names of the leads, in alphabetical order."""
        return sorted(self.leads)

    def push(self, chunks: Sequence[Samples]) -> Iterator[EcgBlock]:
        """Add chunks, and return the blocks for which no lead is still awaited."""
        if chunks and not self.is_open:
            self._update_origin(chunks)
        for chunk in chunks:
            if chunk.channel not in self.leads and len(self.leads) < MAX_LEADS:
                self.leads[chunk.channel] = LeadBuffer()
            if lead := self.leads.get(chunk.channel):
                lead.push(chunk, self.origin_us if self.is_open else None)
                self.newest_start_us = max(self.newest_start_us, chunk.start_us)
        return self._pop_blocks(self._ready_stop())

    def finish(self) -> Iterator[EcgBlock]:
        """Return all that is buffered, without waiting for any lead."""
        self._fix_origin()
        newest_stop = self._newest_stop()
        for lead in self.leads.values():
            if lead.stop > newest_stop - GRID_HZ:
                lead.finish()
        return self._pop_blocks(self._newest_stop())

    def _update_origin(self, chunks: Sequence[Samples]) -> None:
        """Track the earliest sample. The leads are not known in advance, so the first one waits for any others."""
        start_us = min(chunk.start_us for chunk in chunks)
        if self.origin_us is None or start_us < self.origin_us:
            self.origin_us = start_us
            self.newest_start_us = start_us
        if max(chunk.end_us for chunk in chunks) - self.origin_us > MAX_LEAD_SKEW_US:
            self._fix_origin()

    def _fix_origin(self) -> None:
        if self.origin_us is not None:
            self.is_open = True
            for lead in self.leads.values():
                lead.set_origin(self.origin_us)

    def _newest_stop(self) -> int:
        return max([lead.stop for lead in self.leads.values()], default=0)

    def _ready_stop(self) -> int:
        """Return the grid index that all leads have reached, except those that are too far behind to wait for.

        The skew counts from the start of the newest chunk, so that leads can also take turns with long chunks.
        """
        if self.origin_us is None:
            return 0
        newest_stop = self._newest_stop()
        min_stop = (self.newest_start_us - MAX_LEAD_SKEW_US - self.origin_us) // GRID_PERIOD_US - _RESAMPLER_DELAY
        slowest_stop = min([lead.stop for lead in self.leads.values() if lead.stop >= min_stop], default=newest_stop)
        return max(slowest_stop, newest_stop - _MAX_BUFFERED)

    def _pop_blocks(self, stop: int) -> Iterator[EcgBlock]:
        """Yield the blocks up to a grid index, and skip the middle of a long gap."""
        while self.taken < stop:
            block = EcgBlock.missing(self.taken, len(self.leads), min(stop - self.taken, _MAX_BLOCK_LENGTH))
            next_data = min([lead.waiting[0].first for lead in self.leads.values() if lead.waiting], default=stop)
            for row, name in enumerate(self.names):
                self.leads[name].move_into(block, row)
            # After one whole block of missing samples, more of them would not change the detector's state.
            self.taken = max(block.stop, min(next_data, stop) - _MAX_BLOCK_LENGTH)
            yield block
