"""What was understood of a recording's channels."""

from dataclasses import dataclass

import numpy as np

from neurobeat_streaming.core.channels import unit_of
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Chunk
from neurobeat_streaming.readers.recording import Recording, parts_of

_SHORTEST_BEAT_GAP_US = 3 * SECOND_US


@dataclass
class ChannelSurvey:
    """`label` and `stated_unit` are the file's own. The range is in `unit`, or of RR in ms for beats."""

    name: str
    label: str | None
    stated_unit: str | None
    unit: str | None
    rates_hz: list[float]
    gaps_us: list[tuple[int, int]]
    start_us: int | None = None
    end_us: int | None = None
    values: int = 0
    missing: int = 0
    lowest: float | None = None
    highest: float | None = None

    def add(self, chunk: Chunk) -> None:
        if isinstance(chunk, BeatTimes):
            times_us = chunk.times_us if self.end_us is None else np.append(self.end_us - 1, chunk.times_us)
            gaps = np.flatnonzero(np.diff(times_us) > _SHORTEST_BEAT_GAP_US)
            self.gaps_us += zip(times_us[gaps].tolist(), times_us[gaps + 1].tolist(), strict=True)
            present = np.delete(np.diff(times_us), gaps) / 1000
        else:
            if self.end_us is not None and chunk.start_us - self.end_us > SECOND_US / chunk.rate_hz / 2:
                self.gaps_us.append((self.end_us, chunk.start_us))
            present = chunk.values[~np.isnan(chunk.values)]
            self.missing += len(chunk) - len(present)
            self.rates_hz += [chunk.rate_hz] if chunk.rate_hz not in self.rates_hz else []
        if len(present):
            self.lowest = float(present.min(initial=np.inf if self.lowest is None else self.lowest))
            self.highest = float(present.max(initial=-np.inf if self.highest is None else self.highest))
        self.start_us = chunk.start_us if self.start_us is None else self.start_us
        self.end_us, self.values = chunk.end_us, self.values + len(chunk)


def survey(recording: Recording) -> list[ChannelSurvey]:
    """It reads the recording through, so a fault anywhere in it raises ReadError."""
    described = {channel.name: channel for part in reversed(parts_of(recording)) for channel in part.channels}
    surveys = {}
    for name in recording.channels:
        label, stated = (one.label, one.unit) if (one := described.get(name)) else (None, None)
        unit = "ms" if name == BeatTimes.channel else unit_of(name) or stated
        surveys[name] = ChannelSurvey(name, label, stated, unit, [], [])
    for batch in recording.batches():
        for chunk in batch:
            surveys[chunk.channel].add(chunk)
    return list(surveys.values())
