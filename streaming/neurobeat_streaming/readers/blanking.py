"""Spans in which a signal is not to be believed."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Chunk, Samples
from neurobeat_streaming.readers.source import Part


class Blanks:
    """Each span holds its start and not its end."""

    def __init__(self, spans_us: Iterable[tuple[int, int]]) -> None:
        starts_us, ends_us = np.array(sorted(spans_us), np.int64).reshape(-1, 2).T
        self._starts_us, self._ends_us = starts_us, np.maximum.accumulate(ends_us)

    def touch(self, start_us: int, end_us: int) -> bool:
        return bool(np.searchsorted(self._ends_us, start_us, "right") < np.searchsorted(self._starts_us, end_us))

    def applied(self, part: Part, channel: str) -> Part:
        """The part with NaN for that channel's samples in the spans, which are timed as the part is."""

        def read(from_us: int, to_us: int) -> list[Chunk]:
            return [
                self._blanked(chunk, part.start_us)
                if isinstance(chunk, Samples) and chunk.channel == channel
                else chunk
                for chunk in part.read(from_us, to_us)
            ]

        return replace(part, read=read) if channel in part.rates_hz and self.touch(part.start_us, part.end_us) else part

    def _blanked(self, chunk: Samples, origin_us: int) -> Samples:
        # A microsecond later, as a sample that is meant to lie on an edge may be rounded to just short of it.
        times_us = origin_us + chunk.start_us + 1 + np.arange(len(chunk)) * (SECOND_US / chunk.rate_hz)
        latest = np.searchsorted(self._starts_us, times_us, "right") - 1
        return replace(chunk, values=np.where((latest >= 0) & (times_us < self._ends_us[latest]), np.nan, chunk.values))
