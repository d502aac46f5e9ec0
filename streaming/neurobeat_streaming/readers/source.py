"""What every format's reader returns for one file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from neurobeat_streaming.core.chunks import SECOND_US, Chunk
from neurobeat_streaming.readers.errors import refusal
from neurobeat_streaming.readers.marks import Mark

LONGEST_DAYS = 400
LONGEST_US = LONGEST_DAYS * 86_400 * SECOND_US

_ALWAYS_ALLOWED_BYTES = 1 << 27
_MOST_PACKED = 200


@dataclass(frozen=True)
class Channel:
    """Our name for a signal, what brings its values to our unit, and its label and unit in the file."""

    name: str
    factor: float
    label: str = ""
    unit: str | None = None


@dataclass(frozen=True)
class Part:
    """An unbroken stretch of a file.

    `read(from_us, to_us)` returns what lies in that span, which is within the part. The span and the chunks
    are timed from the part's start. `rates_hz` gives the most values that each channel has in a second.
    """

    start_us: int
    duration_us: int
    rates_hz: Mapping[str, float]
    read: Callable[[int, int], list[Chunk]]
    channels: Sequence[Channel] = ()

    @property
    def end_us(self) -> int:
        return self.start_us + self.duration_us


@dataclass(frozen=True)
class Source:
    """One file, understood. Its parts are timed from its start."""

    path: Path
    format: str
    parts: Sequence[Part]
    duration_us: int
    notes: Sequence[str] = ()
    clock_us: int | None = None
    elapsed_us: int = 0  # With no clock: the start by the file's own count of time.
    simulated: bool = False
    companions: Sequence[Path] = ()  # The other files that are read along with this one.
    annotates: Path | None = None
    marks: Sequence[Mark] = ()
    fold_us: int = 0  # It may have started this much later, when the clock showed the same time again.

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(channel for part in self.parts for channel in part.rates_hz))


def check_size(path: Path, unpacked_bytes: int) -> None:
    """No recording packs as well as a compression bomb does."""
    if unpacked_bytes > max(_ALWAYS_ALLOWED_BYTES, _MOST_PACKED * path.stat().st_size):
        claim = f"it claims {unpacked_bytes / 1e6:,.0f} MB of values, over {_MOST_PACKED} times its own size"
        raise refusal(path, f"{claim}. If that is right, save it without compression.")


def samples_before(time_us: int, rate_hz: float) -> int:
    """Rounded to the nearest sample, so that adjacent spans share none and lose none."""
    return round(time_us * rate_hz / SECOND_US)


def time_of(sample: int, rate_hz: float) -> int:
    return round(sample * SECOND_US / rate_hz)
